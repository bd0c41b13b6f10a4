"""Both engines read a glob of Parquet files, and Spark refuses the other formats by name."""

from contextlib import closing

import duckdb
import pytest

from relsql.errors import SourceError
from relsql.sources import open_source


def test_a_glob_is_united_by_name_beside_a_table_in_another_format(tmp_path, read, engine_name):
    for year, select in {1: "1 AS x, 2 AS y", 2: "3.5::DOUBLE AS y, 4 AS x", 30: "9 AS x"}.items():
        (tmp_path / f"t/year={year}").mkdir(parents=True)
        duckdb.sql(f"SELECT {select}").write_parquet(str(tmp_path / f"t/year={year}/part-0.parquet"))
    assert read(tmp_path / "t/year=?/*.parquet") == [
        {"x": 1, "y": 2, "year": 1},
        {"x": 4, "y": 3.5, "year": 2},
    ]

    (tmp_path / "visits.jsonl").write_text('{"x": 1}')
    with closing(open_source(tmp_path, engine=engine_name)) as engine:
        assert engine.catalog.lookup([f"{tmp_path}/t/*/*.parquet"])
        if engine_name == "spark":
            with pytest.raises(SourceError, match=r"reads only Parquet, and .*visits\.jsonl is not"):
                engine.catalog.lookup(["visits"])
        else:
            assert engine.catalog.lookup(["visits"])
