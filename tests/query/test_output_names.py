"""What a name means outside the query: in a sum, a weight, a centre or the rows to score."""

import sqlite3
from contextlib import closing

import duckdb
import pytest

import relsql
from tests.support import connect


@pytest.fixture
def connection():
    return connect({"a": {"k": [1, 2], "v": [100, 300]}, "b": {"k": [1, 2, 2], "v": [5, 7, 9]}})


@pytest.mark.parametrize(("item", "total"), [("a.v AS v", 700), ("b.v", 21), ("2 * b.v AS V", 42)])
def test_a_name_that_two_tables_have_means_the_selected_column(connection, caplog, item, total):
    with relsql.Join(connection, f"SELECT {item} FROM a JOIN b USING (k)") as join:
        assert join.sum("v") == total
        groups = join.count(by="v")
        assert next(iter(groups.values())) @ groups["count"] == total
        assert relsql.KMeans(1, weight="v").fit(join).cluster_sizes_.sum() == pytest.approx(total)
    assert not caplog.text


def test_a_name_that_is_selected_twice_stays_ambiguous(connection):
    with relsql.Join(connection, "SELECT a.v, b.v FROM a JOIN b USING (k)") as join:
        assert join.sum("v_1") == 21
        with pytest.raises(relsql.QueryError, match="ambiguous"):
            join.sum("v")


def test_an_alias_can_be_grouped_by(connection):
    with relsql.Join(connection, "SELECT v > 5 AS large FROM b") as join:
        assert join.count(by="large")["count"].tolist() == [1, 2]


def test_a_tables_column_comes_before_a_selected_one_with_a_warning(connection, caplog):
    with relsql.Join(connection, "SELECT v / 100 AS v, (k) AS k FROM a") as join:
        assert (join.sum("a.v"), join.sum("k")) == (400, 3)
        assert join.count(box={"v": (0, 2)}) == join.count(box={"V": (0, 2)}) == 1
        assert not caplog.text
        assert join.sum("v + v") == 800
    assert caplog.text.count('"v" means the table\'s column') == 1


def test_names_that_differ_in_the_case_of_a_greek_letter_stay_apart(tmp_path):
    (tmp_path / "t.csv").write_text("Δ,δ\n0,1000\n2,1000\n1000,0\n1000,6\n", encoding="utf-8")
    rows = {"δ": [1000, 3], "Δ": [1, 1000]}
    with relsql.Join(tmp_path, "SELECT * FROM t") as join:
        model = relsql.KMeans(2, scale="none", init=[[1, 1000], [1000, 3]]).fit(join)
        assert (join.columns, join.sum("Δ"), join.sum("δ")) == (["Δ", "δ"], 2002, 2006)
        assert (join.count(box={"Δ": (0, 3)}), join.count(box={"δ": (0, 3)})) == (2, 1)
        assert model.evaluate(join, exact=True).inertia == pytest.approx(20)
        assert set(join.sample(50, away_from={"δ": [1000], "Δ": [0]})["Δ"]) <= {2, 1000}
        model.predict(join, output=tmp_path / "labels.csv")
    assert (tmp_path / "labels.csv").read_text(encoding="utf-8").startswith("Δ,δ,cluster")
    assert model.predict(rows).tolist() == [0, 1]
    with pytest.raises(relsql.ModelError, match='no column "Δ"'):
        model.predict({"δ": [1000]})
    source = 'FROM (SELECT 3 AS "δ", 1000 AS "Δ")'
    assert duckdb.sql(f"SELECT {model.to_sql('duckdb')} {source}").fetchall() == [(1,)]
    with closing(sqlite3.connect(":memory:")) as database:
        assert database.execute(f"SELECT {model.to_sql('sqlite')} {source}").fetchall() == [(1,)]
