"""The work around a fit: scoring a join, a column of many categories, and loading CSV files."""

import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import duckdb

import relsql
from bench import datasets
from bench.peers import connect
from bench.warm import data, fits, ordinary
from bench.warm.contest import Contest, Contestant, Figures, WrongResult
from bench.warm.rows import Workload
from bench.warm.truth import Truth

CATEGORY_ROWS = 100_000
WIDTHS = (500, 1_000, 2_000)
_HALF_OF_LINEITEM = (
    "l_partkey, l_quantity, l_extendedprice, l_discount, l_tax, l_returnflag, l_shipdate, l_shipmode"
)


def scoring(scale: float) -> Contest:
    """Label and evaluate `tpch-mixed` with models that were fitted beforehand, beside a COPY of its join."""
    workload = ordinary.tpch_mixed(scale)
    rows = Truth.of(workload).rows
    model = cache(lambda k: fits.fit(workload, seed=0, k=k))

    def copy(output: Path) -> None:
        with connect(workload.source) as connection:
            connection.execute(f"COPY ({workload.query}) TO $output", {"output": str(output)})

    def predict(k: int, output: Path) -> None:
        with relsql.Join(workload.source, workload.query) as join:
            model(k).predict(join, output=output)

    def evaluate(_: int) -> int:
        with relsql.Join(workload.source, workload.query) as join:
            return model(fits.K).evaluate(join, exact=True).join_rows

    return {
        "copy": _writer(copy, rows),
        "predict-k10": _writer(partial(predict, 10), rows, prepare=partial(model, 10)),
        "predict-k100": _writer(partial(predict, 100), rows, prepare=partial(model, 100)),
        "evaluate": Contestant(evaluate, partial(_require_rows, rows), prepare=partial(model, fits.K)),
    }


def many_categories(scale: float) -> Contest:
    workload = Workload(data.many_categories(round(CATEGORY_ROWS * scale)), "SELECT x, y, z, kind FROM items")
    truth = Truth.of(workload)
    return {"sparse": fits.export(workload, truth, sparse=True), "relsql": fits.relsql_fit(workload, truth)}


def long_csv(scale: float) -> Contest:
    file, rows = data.long_csv(scale), round(data.CSV_ROWS * scale)
    return {
        "read_csv": _read_csv(file, rows),
        "half-of-columns": _load(file, _HALF_OF_LINEITEM, rows),
        "all-columns": _load(file, "*", rows),
    }


def wide_csv(columns: int) -> Contest:
    file = data.wide_csv(columns)
    return {"read_csv": _read_csv(file, rows=5), "all-columns": _load(file, "*", rows=5)}


def _writer(write: Callable[[Path], None], rows: int, prepare: Callable = lambda: None) -> Contestant:
    """Time `write` on a new Parquet file. The file's rows are then counted, and it is deleted."""

    def run(_: int) -> tempfile.TemporaryDirectory:
        folder = tempfile.TemporaryDirectory(dir=datasets.DATA, prefix=".output-")
        write(Path(folder.name) / "rows.parquet")
        return folder

    def assess(folder: tempfile.TemporaryDirectory) -> Figures:
        with folder, connect(Path(folder.name)) as connection:
            return _require_rows(rows, len(connection.view("rows")))

    return Contestant(run, assess, prepare)


def _read_csv(file: Path, rows: int) -> Contestant:
    def run(_: int) -> int:
        with duckdb.connect() as connection:
            connection.execute("SET enable_progress_bar = false")
            statement = "CREATE TABLE items AS FROM read_csv($file, sample_size = -1)"
            return connection.execute(statement, {"file": str(file)}).fetchall()[0][0]

    return Contestant(run, partial(_require_rows, rows), prepare=file.read_bytes)  # fills the file cache


def _load(file: Path, columns: str, rows: int) -> Contestant:
    def run(_: int) -> int:
        with relsql.Join(file, f"SELECT {columns} FROM items") as join:
            return join.count()

    return Contestant(run, partial(_require_rows, rows), prepare=file.read_bytes)


def _require_rows(expected: int, found: int) -> Figures:
    if found != expected:
        raise WrongResult(f"{found:,} rows in place of {expected:,}")
    return {"rows": expected}
