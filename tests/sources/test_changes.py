"""A name means the table that it means now: not an older one, and not another of that name."""

import os
import sqlite3
from contextlib import closing

import duckdb
import pandas as pd
import pytest

import relsql
from relsql.sources import open_source
from tests.support import connect


def write_csv(path, values):
    path.write_text("x\n" + "".join(f"{value}\n" for value in values))


def write_parquet(path, values):
    pd.DataFrame({"x": values}).to_parquet(path)


def write_sqlite(path, values):
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA synchronous = OFF")
        pd.DataFrame({"x": values}).to_sql("t", database, if_exists="replace", index=False)


def write_duckdb(path, values):
    with duckdb.connect(path.with_name("new.duckdb")) as connection:
        connection.execute(f"CREATE TABLE t AS SELECT unnest({values}) AS x")
    path.with_name("new.duckdb").replace(path)


def write_parts(path, values):
    path.mkdir(exist_ok=True)
    for index, value in enumerate(values):
        write_parquet(path / f"part-{index}.parquet", [float(value)])


WRITERS = {
    "t.csv": write_csv,
    "t.parquet": write_parquet,
    "t.sqlite": write_sqlite,
    "db.duckdb": write_duckdb,
    "t": write_parts,
}


@pytest.mark.parametrize(
    ("name", "engine"),
    [*((name, "duckdb") for name in WRITERS), pytest.param("t", "spark", marks=pytest.mark.spark)],
)
def test_a_file_is_rewritten(tmp_path, name, engine):
    if engine == "spark":
        from tests.spark_support import spark_session

        spark_session()
    path, write = tmp_path / name, WRITERS[name]
    write(path, [1, 2])
    with relsql.Join(path, "SELECT x FROM t", engine=engine) as join:
        assert join.sum("x") == 3
        write(path, [0.5, 2, 4])
        assert join.sum("x") == 6.5


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_a_file_is_rewritten_with_its_size_and_time_kept(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, [1, 2])
    os.utime(path, (1e9, 1e9))
    with relsql.Join(path, "SELECT x FROM t") as join:
        assert join.sum("x") == 3
        WRITERS[name](path, [3, 4])
        os.utime(path, (1e9, 1e9))
        assert join.sum("x") == 7


def test_a_file_that_is_gone_is_an_error_until_it_is_back(tmp_path):
    write_csv(tmp_path / "t.csv", [1, 2])
    with relsql.Join(tmp_path, "SELECT x FROM t") as join:
        (tmp_path / "t.csv").unlink()
        for _ in range(2):
            with pytest.raises(relsql.SourceError, match=r"t\.csv"):
                join.count()
        write_csv(tmp_path / "t.csv", [5])
        assert join.sum("x") == 5


def test_an_unchanged_file_is_loaded_once(tmp_path):
    write_csv(tmp_path / "t.csv", [1, 2])
    with closing(open_source(tmp_path)) as engine:
        table = engine.catalog.lookup(["t"])
        assert not engine.catalog.refresh()
        assert engine.catalog.lookup(["t"]) is table


@pytest.mark.parametrize("borrowed", [False, True])
def test_a_frame_is_changed_while_a_lazy_result_reads_its_copy(borrowed):
    frame = pd.DataFrame({"x": [1, 2]})
    with relsql.Join(duckdb.connect() if borrowed else None, "SELECT x FROM t", tables={"t": frame}) as join:
        labelled = relsql.KMeans(1).fit(join).predict(join)
        for value in (10, 20, 30):
            frame.loc[0, "x"] = value
            assert join.sum("x") == value + 2
        assert sorted(row[0] for row in labelled.fetchall()) == [1, 2]
        assert join._engine.rows("SELECT count(*) FROM duckdb_tables()") == [(2,)]


def test_a_view_is_replaced_after_a_lazy_result(database):
    source = database({"t": {"x": [1, 2, 3]}}, {"v": "SELECT x FROM t"})
    with relsql.Join(source, "SELECT x FROM v") as join:
        relsql.KMeans(1).fit(join).predict(join)
        source.sql("CREATE OR REPLACE TEMP VIEW v AS SELECT x FROM t WHERE x > 2")
        assert join.count() == 1


def test_a_named_table_does_not_go_by_its_files_name(tmp_path):
    for month, values in (("jan", [1, 2]), ("feb", [30, 40, 50])):
        (tmp_path / month).mkdir()
        write_csv(tmp_path / month / "orders.csv", values)
    with relsql.Join(tmp_path / "jan", tables={"feb": tmp_path / "feb/orders.csv"}, only=["feb"]) as join:
        assert (join.query, join.sum("x")) == ("SELECT x\nFROM feb", 120)


def test_csv_text_knows_a_named_table_by_its_name(tmp_path):
    write_csv(tmp_path / "orders.csv", [1, 2])
    options = relsql.CsvOptions(text_columns="Feb.x")
    with relsql.Join({"feb": tmp_path / "orders.csv"}, "SELECT x FROM feb", csv=options) as join:
        assert join.count(by="x")["x"].tolist() == ["1", "2"]


def test_a_named_table_does_not_hide_the_table_inside_a_view(database, tmp_path):
    source = database({"t": {"x": [1, 2]}})
    source.sql("CREATE TEMP VIEW v AS SELECT x FROM t")
    write_parquet(tmp_path / "other.parquet", [50])
    query = "SELECT v.x, t.x AS y FROM v, t"
    with relsql.Join(source, query, tables={"t": tmp_path / "other.parquet"}) as join:
        assert (join.sum("v.x"), join.sum("y")) == (3, 100)


def test_a_temporary_table_hides_the_table_inside_a_view():
    connection = connect({"t": {"x": [1, 2]}})
    connection.execute("CREATE VIEW v AS FROM t; CREATE TEMP TABLE t AS SELECT 50 AS x")
    assert [(relsql.Join(connection, "FROM v").sum("x"),)] == connection.execute("FROM v").fetchall()


def test_an_aggregate_view_takes_no_part_in_an_inferred_query(database):
    orders = {"shop_id": [1, 1], "total": [5.0, 7.0]}
    shops = "SELECT shop_id, sum(total) AS revenue FROM orders GROUP BY shop_id"
    assert relsql.Join(database({"orders": orders}, {"shops": shops})).columns == ["total"]


def changing_once(change):
    """A progress callback that makes a change after the join is measured, and before its rows are fetched."""
    return lambda stage, done: change() if stage == "Drawing rows" else None


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t"])
def test_a_file_that_changes_during_a_fit_is_an_error(tmp_path, name):
    path, write = tmp_path / name, WRITERS[name]
    write(path, [1, 2, 3])
    with relsql.Join(path, "SELECT x FROM t") as join:
        with pytest.raises(relsql.SourceError, match="was changed while it was being read"):
            relsql.KMeans(2).fit(join, progress=changing_once(lambda: write(path, [10, 20, 30, 40])))
        assert relsql.KMeans(1).fit(join).cluster_centers_.tolist() == [[25]]


@pytest.mark.parametrize("part", ["part-0", "part-9"])
def test_so_is_a_file_that_a_view_reads_through_a_glob(tmp_path, part):
    write_parts(tmp_path, [1, 2, 3])
    connection = duckdb.connect()
    connection.execute(f"CREATE VIEW t AS FROM read_parquet('{tmp_path}/*.parquet')")
    change = changing_once(lambda: write_parquet(tmp_path / f"{part}.parquet", [7.0, 8.0]))
    with relsql.Join(connection, "SELECT x FROM t") as join:
        with pytest.raises(relsql.SourceError, match=f"{part}.parquet was changed"):
            relsql.KMeans(2).fit(join, progress=change)
        relsql.KMeans(2).fit(join).predict(join, output=tmp_path / "labels.parquet")
    assert (tmp_path / "labels.parquet").exists()


def test_a_part_that_arrives_during_a_fit_is_left_for_the_next(tmp_path):
    write_parts(tmp_path / "t", [1, 2, 3])
    change = changing_once(lambda: write_parquet(tmp_path / "t/part-9.parquet", [10.0]))
    with relsql.Join(tmp_path, "SELECT x FROM t") as join:
        assert relsql.KMeans(1).fit(join, progress=change).cluster_centers_.tolist() == [[2]]
        assert join.sum("x") == 16


def test_no_output_is_left_of_a_file_that_changes_meanwhile(tmp_path, monkeypatch):
    write_parquet(tmp_path / "t.parquet", [1, 2, 3])
    with relsql.Join(tmp_path / "t.parquet", "SELECT x FROM t") as join:
        model, write = relsql.KMeans(2).fit(join), join._engine.write
        monkeypatch.setattr(
            join._engine, "write", lambda *args: (write(*args), (tmp_path / "t.parquet").unlink())
        )
        with pytest.raises(relsql.SourceError, match="was changed"):
            model.predict(join, output=tmp_path / "labels.csv")
    assert list(tmp_path.iterdir()) == []
