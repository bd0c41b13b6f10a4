"""What a name means in an expression that is given beside the query."""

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
