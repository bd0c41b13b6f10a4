"""The cost of relsql's clusters beside the best that other tools find, and the time that its search takes."""

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from sklearn.cluster import KMeans

import relsql
from bench import blobs, datasets, workloads
from bench.peers import complete_rows, connect, fetch
from bench.warm.contest import Contest, Contestant, Figures
from bench.warm.data import checksum
from bench.workloads import Workload
from relsql.clustering.solving import solve

REAL = ("flights-day", "baseball-pairs", "tpch-star", "tpch-cycle")
KS = (10, 50, 100)
PEERS = ("best-of-10", "bkmeans")
QUICK_PEER_WORK = 2.5e7  # rows × k; a peer needs a minute or two for this much


def contests(slow_peers: bool) -> dict[str, Callable[[], Contest]]:
    """Name the workloads. Peers that would take many minutes run only if `slow_peers` is set."""
    return {
        **{f"blobs-{name}": partial(_planted, name, slow_peers) for name in blobs.FAMILIES},
        **{f"{name}-k{k}": partial(_real, name, k, slow_peers) for name in REAL for k in KS},
    }


def contest(workload: Workload, slow_peers: bool) -> Contest:
    """Fit with relsql, with and without its search, beside each peer on every row of the join.

    A peer's figures are kept in the data folder, with the CPU seconds that it took, and are only read later.
    """
    rows = workload.rows()

    def assess(centers: np.ndarray) -> Figures:
        with connect(workload.source) as connection:
            figures = {"rows": rows, "k": workload.k, "cost": workload.truth(connection).costs([centers])[0]}
        if isinstance(workload.family, blobs.Blobs):
            figures["missed"] = workload.family.missed(centers)
        return figures

    def peer_figures(peer: str, folder: str, _: int) -> Figures:
        def write(draft: Path) -> None:
            start = time.process_time()
            centers = _peer_centers(peer, workload)
            figures = {"peer_cpu": time.process_time() - start} | assess(centers)
            (draft / "figures.json").write_text(json.dumps(figures))

        return json.loads((datasets.built(folder, write) / "figures.json").read_text())

    everyone = {
        "relsql": Contestant(partial(_fit, workload), assess),
        "no-search": Contestant(partial(_fit_without_search, workload), assess),
    }
    for peer in PEERS:
        folder = f"{peer}-{checksum(workload.source.name, workload.query, workload.k)}"
        if slow_peers or rows * workload.k <= QUICK_PEER_WORK or (datasets.DATA / folder).exists():
            everyone[peer] = Contestant(
                partial(peer_figures, peer, folder), lambda figures: figures, once=True
            )
    return everyone


def _planted(name: str, slow_peers: bool) -> Contest:
    family = blobs.FAMILIES[name]()
    return contest(workloads.generated("blobs", family, k=len(family.centers), scale="none"), slow_peers)


def _real(name: str, k: int, slow_peers: bool) -> Contest:
    workload = workloads.WORKLOADS[name]()
    return contest(Workload(workload.source, workload.query, k), slow_peers)


def _fit(workload: Workload, seed: int) -> np.ndarray:
    with relsql.Join(workload.source, workload.query) as join:
        return relsql.KMeans(workload.k, scale=workload.scale, random_state=seed).fit(join).cluster_centers_


def _fit_without_search(workload: Workload, seed: int) -> np.ndarray:
    with mock.patch.multiple(
        solve, search=lambda _points, best, *_, **__: best, anneal=lambda *_, **__: None
    ):
        return _fit(workload, seed)


def _peer_centers(peer: str, workload: Workload) -> np.ndarray:
    """Cluster every row with a peer's defaults. The rows are float32, which halves its time."""
    sql = complete_rows(workload.query)
    points, mean, std = fetch(workload.source, sql, standardise=workload.scale == "standard")
    if peer == "bkmeans":
        from bkmeans import BKMeans  # here, so that the tests do not need it

        model = BKMeans(n_clusters=workload.k, random_state=0)
    else:
        model = KMeans(workload.k, n_init=10, random_state=0)
    return model.fit(points.astype(np.float32)).cluster_centers_ * std + mean
