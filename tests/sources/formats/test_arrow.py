"""Arrow files and streams are read batch by batch, and only for the columns that are needed."""

import duckdb
import pytest

import relsql
from relsql.errors import SourceError
from tests.sources.formats.support import read, write

pa = pytest.importorskip("pyarrow")


def ipc(columns, new=pa.ipc.new_file, **options):
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with new(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=1)
    return sink.getvalue().to_pybytes()


@pytest.mark.parametrize("borrowed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_files_and_streams_are_united_by_name(tmp_path, borrowed):
    halves = pa.array([[0.5], None], pa.list_(pa.float32())).cast(pa.list_(pa.float16()))
    first = {"x": [1, 2], "kind": pa.array(["a", "b"]).dictionary_encode(), "v": halves}
    files = {
        "n=1/a.feather": ipc(first, compression="zstd"),
        "n=2/b.arrows": ipc({"kind": [None], "X": [2.5]}, pa.ipc.new_stream),
    }
    types, rows = read(write(tmp_path, files), duckdb.connect() if borrowed else None)
    assert types == {"x": "DOUBLE", "kind": "VARCHAR", "v": "FLOAT[]", "n": "BIGINT"}
    assert rows == [(1, "a", [0.5], 1), (2, "b", None, 1), (2.5, None, None, 2)]


def test_a_column_is_read_only_once_it_is_needed(tmp_path):
    damaged = ipc({"note": ["spoilt", "fine"], "x": [1, 2], "y": [3, 4]}).replace(b"spoilt", b"\xff" * 6)
    write(tmp_path, {"t.arrow": damaged})
    with relsql.Join(tmp_path, "SELECT x FROM t") as join:
        assert (join.sum("x"), join.sum("y")) == (3, 7)
        with pytest.raises(SourceError, match=r"t\.arrow cannot be read as Arrow"):
            join.sum("length(note)")


@pytest.mark.parametrize("new", [pa.ipc.new_file, pa.ipc.new_stream])
def test_a_file_that_is_cut_between_batches(tmp_path, new):
    length = len(ipc({"x": [1]}, pa.ipc.new_stream)) - 8  # less the mark that ends a stream
    write(tmp_path, {"t.arrow": ipc({"x": [1, 2]}, new)[:length]})
    with pytest.raises(SourceError, match="cannot be read as Arrow"):
        read(tmp_path / "t.arrow")


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("relsql.sources.local.file_tables.find_spec", lambda name: None)
    with pytest.raises(SourceError, match=r"pip install 'relsql\[arrow\]'"):
        read(write(tmp_path, {"t.arrow": ipc({"x": [1]})}) / "t.arrow")
