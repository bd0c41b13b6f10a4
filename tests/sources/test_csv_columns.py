"""Only the columns of a CSV file that a call mentions get a type, and no result depends on that."""

import logging
import random
import re
from contextlib import closing
from dataclasses import replace
from datetime import date

import duckdb
import pytest

import relsql
from relsql.engines.needs import Needs
from relsql.errors import QueryError, SourceError
from relsql.sources import open_source
from relsql.sources.column_types import profile
from relsql.sources.staging import WIDEST_SELECT, staged

FILES = {
    "t": "id,k,x,Net Price,w,city\n"
    "1,1,0.5,10,3,Oslo\n2,1,1.5,20,1,Rome\n3,2,4.5,30,2,Oslo\n4,3,8.5,40,5,Bern\n",
    "u": "z,k,y,city\n7,1,100,Oslo\n8,2,200,Rome\n9,2,300,Oslo\n",
}


@pytest.fixture
def folder(tmp_path):
    for name, text in FILES.items():
        (tmp_path / f"{name}.csv").write_text(text)
    return tmp_path


def loaded(join, table):
    return [column.name for column in join._engine.catalog.lookup([table]).columns]


def read(folder, content, *names):
    """The rows of a file when only these columns are mentioned."""
    (folder / "f.csv").write_text(content)
    with closing(open_source(folder)) as engine:
        engine.catalog.mention(Needs(frozenset(names)))
        table = engine.catalog.lookup(["f"])
        assert tuple(column.name for column in table.columns) == names
        return engine.rows(f"SELECT {', '.join(names)} FROM {table.sql} ORDER BY {table.row_id}")


def test_only_mentioned_columns_are_loaded(folder):
    with relsql.Join(folder, 'SELECT X, "net price", y FROM t JOIN u USING (k)') as join:
        assert (loaded(join, "t"), loaded(join, "u")) == (["k", "x", "Net Price"], ["k", "y"])


@pytest.mark.parametrize(
    "query",
    [
        "SELECT 1 AS one FROM t",
        "FROM t",
        "SELECT u.*, x FROM t JOIN u USING (k)",
        "SELECT * EXCLUDE (id) FROM t",
        "SELECT COLUMNS('^[xw]$|Pri') FROM t",
        "SELECT * LIKE '%i%' FROM t",
        "SELECT x, y FROM t NATURAL JOIN u",
        "SELECT c FROM t AS r(a, b, c)",
        "SELECT #3 FROM t",
        "SELECT length(CAST(t AS TEXT)) AS n FROM t",
        "SELECT length(CAST(r AS TEXT)) AS n FROM t AS r",
        "SELECT count(*) AS n FROM (SELECT DISTINCT * FROM t) GROUP BY k",
        "SELECT k FROM (UNPIVOT u ON z, y)",
        "SELECT x FROM t WHERE EXISTS (SELECT 1 FROM u WHERE y > 50 * w)",
        "SELECT id, x AS w FROM t WHERE w > 2",
    ],
)
def test_queries_give_what_duckdb_gives(folder, query):
    with duckdb.connect() as truth, relsql.Join(folder, query) as join:
        for name in FILES:
            truth.execute(f"CREATE TABLE {name} AS FROM '{folder / name}.csv'")
        expected = truth.sql(query)
        assert len(join.columns) == len(expected.columns)
        assert join.count() == len(expected.fetchall())
        assert join.sum(f'"{join.columns[0]}"') == sum(row[0] for row in expected.fetchall())


@pytest.mark.parametrize("borrowed", [False, True])
def test_columns_that_are_first_named_later(folder, borrowed):
    tables = {name: folder / f"{name}.csv" for name in FILES}
    query = "SELECT x * y AS xy FROM t JOIN u USING (k)"
    with relsql.Join(duckdb.connect() if borrowed else None, query, tables=tables) as join:
        model = relsql.KMeans(1, random_state=0).fit(join)
        lazy = model.predict(join)
        kept = model.predict(join, keep=["id * z AS iz"])
        assert sorted(kept.select("iz, xy").fetchall()) == [(7, 50), (14, 150), (24, 900), (27, 1350)]
        assert join.sum("w") == 8
        assert list(join.count(by="t.city")["count"]) == [3, 1]
        assert list(join.count(by="t"))[1:-1] == ["id", "k", "x", "Net Price", "w", "city"]
        assert join.count() == len(lazy.fetchall()) == len(kept.fetchall()) == 4


def test_a_column_loaded_for_one_call_on_a_subquery_serves_the_next(folder):
    query = "SELECT x, y FROM (SELECT k, y FROM u JOIN range(2) ON true) AS v JOIN t USING (k)"
    with relsql.Join(folder, query) as join:
        model = relsql.KMeans(1, random_state=0).fit(join)
        model.predict(join, per="v")
        assert join.sum("w") == 16


def test_a_later_column_is_loaded_without_reading_the_file_again(folder, caplog):
    with caplog.at_level(logging.DEBUG, "relsql.sql"), relsql.Join(folder, "SELECT x FROM t") as join:
        assert (join.sum("w"), join.sum("id"), join.count()) == (11, 10, 4)
        assert loaded(join, "t") == ["id", "x", "w"]
        assert len(join._engine.rows("FROM duckdb_tables()")) == 2  # the text, and one typed table
    assert caplog.text.count("read_csv(") == 1


def test_a_later_column_names_the_line_of_its_typo(folder):
    (folder / "f.csv").write_bytes("a,b\n1,2\n\n3,4\n5,6o\n".encode("utf-16"))
    with relsql.Join(folder, "SELECT a FROM f") as join, pytest.raises(SourceError, match=r"line 5.*'6o'"):
        join.sum("b")


@pytest.mark.parametrize("how", ["JOIN u USING (k)", "FULL JOIN u USING (k)"])
def test_a_seed_draws_the_same_rows_whatever_else_is_mentioned(folder, how):
    (folder / "t.csv").write_text("id,k,x\n" + "".join(f"{-n},{n % 4},{n}\n" for n in range(50)))
    with relsql.Join(folder, f"SELECT x, y FROM t {how}") as join:
        before = join.sample(30, random_state=1)["x"].tolist()
        join.sum("id + z")
        assert join.sample(30, random_state=1)["x"].tolist() == before


def test_suggestions_come_from_all_columns(folder):
    with pytest.raises(QueryError, match=r"Did you mean.*city"):
        relsql.Join(folder, "SELECT x, citty FROM t")
    with relsql.Join(folder, "SELECT x FROM t") as join, pytest.raises(QueryError, match=r"mean.*city"):
        join.count(by="citty")


def test_unused_columns_settle_an_ambiguous_one(tmp_path):
    assert read(tmp_path, 'a,b\n1.234,"2,5"\n', "a") == [(1234,)]
    assert read(tmp_path, "a,b\n01/02/2024,01/31/2024\n", "a") == [(date(2024, 1, 2),)]


def test_unused_columns_tell_which_rows_are_data(tmp_path):
    content = "a,b,c\nx,1,p\n,,\ny,2,\nz,,\na,b,c\na,3,c\nTotal,6,q\n"
    assert read(tmp_path, content, "c") == [("p",), (None,), (None,), ("c",)]


def test_a_wide_file_keeps_its_rows_together(tmp_path):
    names = [f"f{index}" for index in range(WIDEST_SELECT + 10)]
    rows = [tuple(1000 * row + index for index in range(len(names))) for row in range(5)]
    lines = [names, *rows[:2], [" "] * len(names), names, *rows[2:]]
    assert read(tmp_path, "".join(", ".join(map(str, line)) + "\n" for line in lines), *names) == rows


def test_too_many_features_are_refused_before_any_is_typed(tmp_path, caplog):
    (tmp_path / "f.csv").write_text(",".join(f"f{n}" for n in range(4100)) + "\n" + "1," * 4099 + "1\n")
    with caplog.at_level(logging.DEBUG, "relsql.sql"), pytest.raises(QueryError, match="4,100 features"):
        relsql.Join(tmp_path, "SELECT * FROM f")
    assert "read_csv(" in caplog.text
    assert "regexp_full_match" not in caplog.text


# Each # is a random digit.
SPELLINGS = """
    # -# 0# #.# #.### 0.### ####.### #,# #,### #,###.# #e# $# #% (#) #- ################### inf NA - true
    x# #x i$nf Jan 2024-0#-1# 2024-02-3# 2024-01-1#T1#:00:00 2024-01-01T##:00:00Z 1#/0#/2024 #:## 1 é#
"""


@pytest.mark.parametrize("long_table_rows", [1, 1000])
def test_look_alikes_give_the_profile_that_each_value_gives(monkeypatch, long_table_rows):
    monkeypatch.setattr(profile, "_LONG_TABLE_ROWS", long_table_rows)
    rng, names, nulls = random.Random(0), [f"c{index}" for index in range(48)], ["1", "x1"]
    spellings = [rng.sample(SPELLINGS.split(), rng.randint(1, 4)) for _ in names]
    rows = [
        tuple(re.sub("#", lambda _: rng.choice("0123456789"), rng.choice(each)) for each in spellings)
        for _ in range(40)
    ]
    select = f"FROM (VALUES {', '.join(map(str, rows))}) AS v({', '.join(names)})"

    def essentials(found):
        verdicts = [found.mostly(shapes) for shapes in (profile.NUMBERS, profile.DATES, profile.TIMES)]
        groups = [replace(each, distinct=0) for each in found.lacking({"text"})]
        texts = [(each.rows, each.position, each.example) for each in found.having({"text"})]
        return verdicts, groups, texts, found.nulls, found.missing

    with closing(open_source(duckdb.connect())) as engine, staged(engine, select) as table:
        quick = profile.profile_columns(engine, table, names, nulls)
        monkeypatch.setattr(profile, "_look_alike_set", lambda _: "NULL")
        slow = profile.profile_columns(engine, table, names, nulls)
    assert list(map(essentials, quick)) == list(map(essentials, slow))
