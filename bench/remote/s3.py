"""Count the bytes that a fit fetches from S3, and time it beside the same fit on local files."""

import argparse
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import sqlglot
from sqlglot import exp
from sqlglot.optimizer.qualify import qualify
from werkzeug import Request, Response

from bench import machine
from bench.output.tables import table
from bench.remote.mock_s3 import MockS3, mock_s3
from bench.workloads import WORKLOADS, Workload

_BUCKET = "bench"
_HEADER = [
    *(
        "Workload",
        "Files (MB)",
        "Used columns (MB)",
        "Fetched (MB)",
        "Fetched ÷ used",
        "Fetched twice (bytes)",
    ),
    *("Requests", "Local (s)", "S3 (s)", "Same model"),
]


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench s3", description=__doc__)
    add = parser.add_argument
    add(
        "--workloads", nargs="+", default=["tpch-star", "baseball-triples"], choices=WORKLOADS, metavar="NAME"
    )
    add("--latency", type=float, default=0.03, metavar="S", help="of each request (default: %(default)s)")
    add("--runs", type=int, default=3, metavar="N", help="to take the median time of (default: %(default)s)")
    options = parser.parse_args(argv)
    rows = [[name, *_measure(WORKLOADS[name](), options.latency, options.runs)] for name in options.workloads]
    print(
        machine.describe(["duckdb", "s3fs", "moto"]), f"Each request waits {options.latency * 1000:g} ms.\n"
    )
    print(table(_HEADER, rows))


def _measure(workload: Workload, latency: float, runs: int) -> list[str]:
    used = _used_bytes(workload)
    with mock_s3() as server:
        url = server.upload(workload.source, f"{_BUCKET}/tables")
        server.intercept = partial(_serve, workload.source, latency)
        local, remote = [], []
        for _ in range(runs):
            server.sent.clear()
            server.requests.clear()
            local.append(_fit(str(workload.source), workload))
            remote.append(_fit(url, workload))
    fetched = sum(end - start for _, start, end in server.sent)
    same = all(np.allclose(local[0][1][key], remote[0][1][key], rtol=1e-9) for key in ("centers", "sizes"))
    sizes = [sum(file.stat().st_size for file in used), sum(used.values()), fetched]
    return [
        *(f"{size / 1e6:,.2f}" for size in sizes),
        f"{fetched / sum(used.values()):.3f}",
        f"{_sent_twice(server):,}",
        f"{len(server.requests):,}",
        *(f"{statistics.median(seconds for seconds, _ in fits):.1f}" for fits in (local, remote)),
        "yes" if same else "NO",
    ]


def _used_bytes(workload: Workload) -> dict[Path, int]:
    """The compressed size of the query's columns in each file that it reads, by sqlglot and the footers."""
    tree = sqlglot.parse_one(workload.query, "duckdb")
    files = {each.name.lower(): workload.source / f"{each.name}.parquet" for each in tree.find_all(exp.Table)}
    chunks = "SELECT lower(path_in_schema), sum(total_compressed_size) FROM parquet_metadata(?) GROUP BY 1"
    sizes = {name: dict(duckdb.execute(chunks, [str(file)]).fetchall()) for name, file in files.items()}
    tree = qualify(tree, "duckdb", schema={name: dict.fromkeys(sizes[name], "unknown") for name in files})
    tables = {each.alias_or_name: each.name for each in tree.find_all(exp.Table)}
    columns = {(tables[each.table], each.name) for each in tree.find_all(exp.Column)}
    return {
        file: sum(sizes[name][column] for owner, column in columns if owner == name)
        for name, file in files.items()
    }


def _serve(folder: Path, latency: float, request: Request) -> Response | None:
    """Wait as S3 would, and send a range straight from its file, since moto would read all of the object."""
    time.sleep(latency)
    if request.method != "GET" or not request.range:
        return None
    [(start, end)] = request.range.ranges
    with (folder / request.path.split("/", 3)[3]).open("rb") as file:
        file.seek(start)
        return Response(file.read(end - start), 206)


def _fit(source: str, workload: Workload) -> tuple[float, dict]:
    """Fit in a new process, and return its time and its model."""
    command = [sys.executable, "-m", "relsql", "cluster", source, "--query", workload.query]
    command += ["-k", str(workload.k), "--scale", workload.scale, "--format", "json", "--quiet"]
    start = time.perf_counter()
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    return time.perf_counter() - start, json.loads(printed)


def _sent_twice(server: MockS3) -> int:
    twice, reached = 0, {}
    for key, start, end in sorted(server.sent):
        twice += max(0, min(end, reached.get(key, 0)) - start)
        reached[key] = max(end, reached.get(key, 0))
    return twice
