from contextlib import closing

import pytest

from relsql.names import quoted
from relsql.sources import open_source
from tests.spark_support import spark_session


@pytest.fixture(params=["duckdb", pytest.param("spark", marks=pytest.mark.spark)])
def engine_name(request):
    if request.param == "spark":
        spark_session()
    return request.param


@pytest.fixture
def read(engine_name):
    """A function that gives the rows of a source's table `t` as dicts, after checking the rows' ids."""

    def rows(source, select=None, where="true", **options):
        with closing(open_source(source, engine=engine_name, **options)) as engine:
            table = engine.catalog.lookup(["t"])
            select = select or ", ".join(quoted(column.name) for column in table.columns)
            sql = f"SELECT {table.row_id}, {select} FROM {table.sql} AS t"
            names = [column.name for column in engine.describe(sql)][1:]
            everything = engine.rows(f"{sql} ORDER BY 1")
            assert len({row[0] for row in everything}) == len(everything)
            found = everything if where == "true" else engine.rows(f"{sql} WHERE {where} ORDER BY 1")
            assert all(row in everything for row in found)
        return [dict(zip(names, row[1:], strict=True)) for row in found]

    return rows


@pytest.fixture
def without_libraries(monkeypatch):
    """A function that makes relsql find neither deltalake nor pyiceberg from then on."""

    def hide():
        for module in ("delta", "iceberg"):
            monkeypatch.setattr(f"relsql.sources.folders.lake.{module}.find_spec", lambda name: None)

    return hide
