import sqlite3
from contextlib import closing
from datetime import date

import pytest

from relsql.engines.base import ForeignKey
from relsql.sources import open_source
from tests.sources.test_sources import read


@pytest.fixture
def open_sqlite(tmp_path):
    def open_sqlite(script):
        with closing(sqlite3.connect(tmp_path / "shop #1?.db")) as database:
            database.executescript(f"PRAGMA synchronous = OFF; {script}")
        return closing(open_source(tmp_path / "shop #1?.db"))

    return open_sqlite


def test_values_arrive_exactly(open_sqlite, tmp_path):
    with open_sqlite("""
        PRAGMA journal_mode = WAL;
        CREATE TABLE "a b"(n INTEGER, x REAL, s TEXT, b BLOB, day DATE);
        INSERT INTO "a b" VALUES
            (9007199254740993, 0.1 + 0.2, ' 007,"' || char(13, 10), x'00ff', '2024-01-31'),
            (-1, 9e999, '', NULL, NULL), (NULL, NULL, NULL, NULL, NULL)""") as engine:
        assert read(engine, "A B") == [
            (0, 2**53 + 1, 0.1 + 0.2, ' 007,"\r\n', b"\0\xff", date(2024, 1, 31)),
            (1, -1, float("inf"), "", None, None),
            (2, None, None, None, None, None),
        ]
    assert len(list(tmp_path.iterdir())) == 1


def test_loosely_typed_values(open_sqlite):
    with open_sqlite("""
        CREATE TABLE t(fraction INT, gaps INT, typo REAL, untyped, code TEXT);
        INSERT INTO t VALUES (1, 1, 1, 1, 1), (2.5, '', 2, 2, 2), (3, 'NA', '3o', '3', 3)""") as engine:
        columns = engine.catalog.lookup(["t"]).columns
        assert [column.type for column in columns] == ["DOUBLE", "BIGINT", "VARCHAR", "BIGINT", "VARCHAR"]
        assert [row[1:3] for row in read(engine, "t")] == [(1, 1), (2.5, None), (3, None)]
        assert """table "t", row 3, column "typo": '3o'""" in columns[2].problem


def test_keys_and_views(open_sqlite):
    with open_sqlite("""
        CREATE TABLE Item(a INT, b INT, PRIMARY KEY (b, a));
        CREATE TABLE sale(x INT, y INT, z INT REFERENCES gone, FOREIGN KEY (x, y) REFERENCES item);
        INSERT INTO Item VALUES (7, 2); INSERT INTO sale VALUES (2, 7, 0);
        CREATE VIEW joined(p, q) AS SELECT i.a, [x] FROM item i JOIN sale ON b = x WHERE y > 0;
        CREATE VIEW halves AS SELECT a / b AS half FROM item""") as engine:
        catalog = engine.catalog
        assert catalog.foreign_keys() == [ForeignKey("sale", ("x", "y"), "Item", ("b", "a"))]
        assert read(engine, "joined", "p, q") == [(None, 7, 2)]
        assert [table.name for table in catalog.lookup(["joined"]).tables.values()] == ["Item", "sale"]
        assert read(engine, "halves") == [(0, 3)]  # SQLite's division
        assert catalog.lookup(["halves"]).definition is None
