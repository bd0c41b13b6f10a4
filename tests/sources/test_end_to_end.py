"""The same rows in any format give the same clusters."""

import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pytest

import relsql

QUERY = "SELECT o.total, c.age FROM orders o JOIN customers c USING (customer)"
TABLES = {
    "orders": "SELECT i % 23 AS customer, (i % 3) * 1000 + (i % 17) / 4 AS total FROM range(300) r(i)",
    "customers": "SELECT i % 20 AS customer, 20 + i AS age FROM range(40) r(i)",
}


def fit(source, query=QUERY):
    with relsql.Join(source, query) as join:
        return join.count(), relsql.KMeans(n_clusters=3, random_state=0).fit(join).cluster_centers_


def as_parquet(folder):
    for name, select in TABLES.items():
        duckdb.sql(select).write_parquet(str(folder / f"{name}.parquet"))
    return folder


def as_spreadsheet_csv(folder):
    for name, select in TABLES.items():
        rows = [duckdb.sql(select).columns, *duckdb.sql(select).fetchall()]
        text = "".join(f"{key};{value}\r\n".replace(".", ",").upper() for key, value in rows)
        (folder / f"{name.upper()}.CSV").write_bytes(f"Export;\r\n{text}".encode("utf-16"))
    return folder


def as_sqlite(folder):
    with closing(sqlite3.connect(folder / "shop.db")) as database, database:
        for name, select in TABLES.items():
            database.execute(f"CREATE TABLE {name}({', '.join(duckdb.sql(select).columns)})")
            database.executemany(f"INSERT INTO {name} VALUES (?, ?)", duckdb.sql(select).fetchall())
    return folder / "shop.db"


def as_frames(folder):
    pytest.importorskip("pandas")
    return {name: duckdb.sql(select).df() for name, select in TABLES.items()}


def as_csv_parts(folder):
    for name, select in TABLES.items():
        duckdb.sql(f"COPY ({select}) TO '{folder / name}' (PARTITION_BY customer, COMPRESSION zstd)")
    return folder


def as_json_lines(folder):
    for name, select in TABLES.items():
        duckdb.sql(f"COPY ({select}) TO '{folder / name}.jsonl.gz' (FORMAT json)")
    return folder


def as_arrow(folder):
    feather = pytest.importorskip("pyarrow.feather")
    for name, select in TABLES.items():
        feather.write_feather(duckdb.sql(select).to_arrow_table(), folder / f"{name}.feather", chunksize=64)
    return folder


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return fit(as_parquet(tmp_path_factory.mktemp("parquet")))


@pytest.mark.parametrize(
    "save", [as_spreadsheet_csv, as_sqlite, as_frames, as_csv_parts, as_json_lines, as_arrow]
)
def test_format_changes_nothing(tmp_path, expected, save):
    count, centers = fit(save(tmp_path))
    assert count == expected[0] == 522
    np.testing.assert_allclose(centers, expected[1], rtol=1e-9)


@pytest.mark.parametrize(
    ("left", "right", "count"),
    [("7 7 8", "007 7 A1", 2), ("007 7", "007 007", 2), ("7.0 8.0", "7 7 9", 2), ("7 8 9 x", "7 x", 2)],
)
def test_keys_join_whatever_types_their_files_suggest(tmp_path, left, right, count):
    for name, keys in (("a", left), ("b", right)):
        (tmp_path / f"{name}.csv").write_text("id,v\n" + "".join(f"{key},1\n" for key in keys.split()))
    with relsql.Join(tmp_path, "SELECT a.v FROM a JOIN b USING (id)") as join:
        assert join.count() == count


def test_a_typo_matters_only_in_a_column_that_is_used(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n1,1\n2,2o\n3,3\n")
    assert fit(tmp_path, "SELECT x FROM t")[0] == 3
    with pytest.raises(relsql.Error, match='line 3, column "y"'):
        fit(tmp_path, "SELECT y FROM t")
