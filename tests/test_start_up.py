"""A fit of local Parquet files imports no reader, extra or command that it does not use."""

import subprocess
import sys

import duckdb

UNUSED = """
adbc_driver_manager backports botocore deltalake fsspec matplotlib pandas pyarrow python_calamine s3fs sqlite3
relsql.api.evaluation relsql.api.explain relsql.api.outliers relsql.api.predict.labelling relsql.model.scoring
relsql.report relsql.sources.csv relsql.sources.excel relsql.sources.formats.arrow relsql.sources.postgres
relsql.sources.formats.json_lines relsql.sources.remote relsql.stores.store
"""
FIT = """
import sys, duckdb
before = set(sys.modules)
from relsql.cli import run
assert run(["cluster", sys.argv[1], "-k", "2", "--query", "SELECT x FROM t", "--format", "json"]) == 0
print(*set(sys.modules) - before, file=sys.stderr)
"""


def test_a_plain_fit_imports_only_what_it_needs(tmp_path):
    duckdb.sql("SELECT range * 1.5 AS x FROM range(9)").write_parquet(str(tmp_path / "t.parquet"))
    done = subprocess.run([sys.executable, "-c", FIT, tmp_path], capture_output=True, text=True, check=True)
    imported = set(done.stderr.split())
    assert "relsql.sources.formats.parquet" in imported
    assert imported & set(UNUSED.split()) == set()
