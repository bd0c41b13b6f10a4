"""Files in other formats change nothing in a folder of Parquet or CSV tables, yet a query can name them."""

from contextlib import closing

import duckdb
import pytest

import relsql
from relsql.sources import open_source
from tests.sources.formats.support import write

SHOP = {
    "orders.csv": "order_id,store_id,total\n1,1,5\n2,1,7\n3,2,9\n",
    "stores.csv": "store_id,size\n1,10\n2,20\n",
}
MODEL = '{\n  "format_version": 2\n}'
EXTRAS = {
    "README.txt": "x\n1\n",
    "model.json": MODEL,
    "notes.xlsx": b"PK\3\4",
    "backups/orders.csv": "x\n2\n",
    "stores/old.csv": "x\n3\n",
    "orders.jsonl": '{"x": 4}',
    "orders.csv.zst": b"",
    "refunds.jsonl": '{"order_id": 1, "store_id": 1, "x": 5}',
    "part-0.arrow": b"",
}
PART = "x,y\n1,2\n"


def names(folder):
    with closing(open_source(folder)) as engine:
        return engine.catalog.names()


@pytest.mark.parametrize("options", [{}, pytest.param({"entity": "stores"}, marks=pytest.mark.slow)])
def test_the_inferred_query_stays(tmp_path, options):
    with (
        relsql.Join(write(tmp_path, SHOP), **options) as before,
        relsql.Join(write(tmp_path, EXTRAS), **options) as after,
    ):
        assert (after.query, after.count()) == (before.query, before.count())


def test_the_other_tables_are_there_by_name(tmp_path):
    tables = "readme, backups, refunds JOIN orders USING (order_id)"
    query = f"SELECT readme.x + backups.x + refunds.x AS x FROM {tables}"
    assert relsql.Join(write(tmp_path, SHOP | EXTRAS), query).sum("x") == 8
    with pytest.raises(relsql.SourceError, match=r"notes\.xlsx"):
        relsql.Join(tmp_path, "FROM notes")


def test_a_folder_of_parquet_parts_stays_one_table(tmp_path):
    folder = write(tmp_path / "sales", {"refunds.jsonl": '{"x": 5}'})
    duckdb.sql("SELECT 1 AS x").write_parquet(str(folder / "part-0.parquet"))
    assert names(folder) == ["sales"]
    assert relsql.Join(folder, "SELECT sales.x + refunds.x AS x FROM sales, refunds").sum("x") == 6


def test_a_workbook_is_opened_only_for_a_name_that_no_other_table_has(tmp_path, monkeypatch):
    monkeypatch.setattr("relsql.sources.excel.tables.excel_tables", lambda *_: pytest.fail("opened"))
    assert relsql.Join(write(tmp_path, SHOP | EXTRAS)).count() == 3


def test_outputs_in_the_folder_can_be_written_again(tmp_path):
    write(tmp_path, SHOP | {"model.json": MODEL, "out/labels.csv": "old"})
    with relsql.Join(tmp_path) as join:
        model = relsql.KMeans(1).fit(join)
        model.save(tmp_path / "model.json")
        model.predict(join, output=tmp_path / "out/labels.csv")
    assert len((tmp_path / "out/labels.csv").read_text().splitlines()) == 4


@pytest.mark.parametrize(
    "files, expected",
    [
        (
            {
                "a.jsonl": "",
                "b.txt": "",
                "c/1.csv": "",
                "README.txt": "",
                "config.json": "",
                "docs/a.txt": "",
            },
            "a b c",
        ),
        ({"a.json": "[]", "model.json": MODEL}, "a"),
        ({"licenses.jsonl": "", "LICENSE.txt": ""}, "licenses"),
        ({"part-0.csv": PART, "part-1.csv": "Y;X\n3;4\n", "part-2.csv": "", "_SUCCESS": ""}, "sales"),
        ({"part-0.json": "", "part-1.json": ""}, "sales"),
        ({"year=1/a.csv": PART, "year=2/a.csv": PART}, "sales"),
        ({"part-0.csv": PART}, "part-0"),
        ({"part-1.csv": "id,x\n1,2\n", "part-2.csv": "id,y\n1,2\n"}, "part-1 part-2"),
    ],
)
def test_the_tables_that_inference_sees(tmp_path, files, expected):
    assert names(write(tmp_path / "sales", files)) == expected.split()


def test_a_folder_of_parts_and_each_part_go_by_their_names(tmp_path):
    folder = write(tmp_path / "sales", {"part-0.csv": PART, "part-1.csv": PART})
    assert relsql.Join(folder, 'SELECT sales.x FROM sales JOIN "part-0" USING (x)').count() == 2


def test_tables_that_inference_skips_are_named_and_suggested(tmp_path, caplog):
    for name, text in {
        "orders.csv": "x\n1.5\n2\n",
        "stores.jsonl": '{"y": 1}',
        "README.txt": "Hello",
    }.items():
        (tmp_path / name).write_text(text)
    with caplog.at_level("INFO", "relsql"), relsql.Join(tmp_path):
        assert "only if --tables names them: stores." in caplog.text
    with pytest.raises(relsql.QueryError, match='Did you mean "stores"'):
        relsql.Join(tmp_path, "SELECT y FROM store")


def test_monthly_files_that_nothing_links_are_offered_a_glob(tmp_path):
    for month in (1, 2):
        (tmp_path / f"2024-0{month}.csv").write_text(f"x\n{month}.5\n9\n")
    with pytest.raises(relsql.QueryError, match="give them as a glob"):
        relsql.Join(tmp_path)
