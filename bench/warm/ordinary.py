"""Ordinary workloads: stars with NULLs, text, weights and left joins, and two joins that fan out."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import sqlglot

from bench import datasets, workloads
from bench.warm import data, fits
from bench.warm.contest import Contest
from bench.warm.rows import Per, Workload
from bench.warm.truth import Truth

_PER_CUSTOMER = Per(
    "customer",
    "c_custkey",
    "SELECT o_custkey AS key, count(*) AS rows "
    "FROM lineitem JOIN orders ON o_orderkey = l_orderkey GROUP BY 1",
)


def tpch_star(scale: float, *more_columns: str) -> Workload:
    select = sqlglot.parse_one(_query("tpch-star"), read="duckdb").select(*more_columns, dialect="duckdb")
    return Workload(datasets.tpch(scale), select.sql("duckdb", comments=False), fact="lineitem")


def tpch_mixed(scale: float) -> Workload:
    return tpch_star(scale, "l_shipmode", "l_returnflag", "o_orderpriority", "c_mktsegment", "p_mfgr")


def _tpch_left(scale: float) -> Workload:
    star = tpch_star(scale)
    return replace(star, query=star.query.replace(" JOIN ", " LEFT JOIN "))


def _query(name: str) -> str:
    return (Path(workloads.__file__).parent / f"{name}.sql").read_text()


# Each is a function of the scale, so that only the data of the chosen workloads is built.
WORKLOADS: dict[str, Callable[[float], Workload]] = {
    "tpch-star": tpch_star,
    "tpch-mixed": tpch_mixed,
    "tpch-weight": lambda scale: replace(tpch_star(scale), weight="l_quantity"),
    "tpch-per": lambda scale: replace(tpch_star(scale), per=_PER_CUSTOMER),
    "tpch-left": _tpch_left,
    "shop-star": lambda scale: Workload(data.shop(scale), _query("shop-star"), fact="sales"),
    "shop-two-facts": lambda scale: Workload(data.shop(scale), _query("shop-two-facts")),
    "tpch-offers": lambda scale: Workload(datasets.tpch(scale), _query("tpch-offers")),
}


def contest(workload: Workload) -> Contest:
    truth = Truth.of(workload)
    contestants = {
        "floor": fits.floor(workload),
        "relsql": fits.relsql_fit(workload, truth),
        "approximate": fits.relsql_fit(workload, truth, approximate=True),
        "shortcut": fits.shortcut(workload, truth),
    }
    if workload.per:
        contestants["unweighted-shortcut"] = fits.unweighted_shortcut(workload, truth)
    if workload.fact:
        contestants["presample"] = fits.presample(workload, truth)
    return contestants
