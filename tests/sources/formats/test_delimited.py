"""Zstandard, and the delimited text that is named .dat or .txt."""

import sys

import pytest

import relsql
from relsql.errors import SourceError
from tests.sources.formats.support import read, write

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

FILMS = [(1, '"Go" West, The', 4.125), (2, "Léon", 3.0)]


@pytest.mark.parametrize(
    "name, text, header_line",
    [
        ("t.dat", '1::"Go" West, The::4.125\n2::Léon::3\n'.encode("cp1252"), 0),
        ("t.tbl", '1|"""Go"" West, The"|4.1250|\n2|Léon|3|\n', 0),
        ("t.txt", ' id "film title" stars\n  1 """Go"" West, The" 4.125\n\n  2 Léon   3\n', None),
        (
            "t.txt",
            'id  film title       mean stars\n1   "Go" West, The   4.125\n2   Léon             3\n',
            None,
        ),
        (
            "t.csv.zst",
            zstd.compress(b'id,film,stars\n1,"""Go"" West, The",4.125\n') + zstd.compress(b"2,L\xe9on,3"),
            None,
        ),
    ],
)
def test_separators_and_compression(tmp_path, name, text, header_line):
    assert read(write(tmp_path, {name: text}) / name, header_line=header_line)[1] == FILMS


@pytest.mark.parametrize(
    "text", ["road\nRoute 66\nRoute 1\n", "full name\nAda Byron\nAl Turing\n", "ip\n1::1\n2::2\n"]
)
def test_one_column_is_not_split(tmp_path, text):
    assert read(write(tmp_path, {"t.txt": text}) / "t.txt")[1] == [(line,) for line in text.splitlines()[1:]]


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("t.dat", "1::1193::5\n1::661::3\n", "seems to have no header.*--csv-header-line"),
        ("t.dat", "0|AFRICA|\n1|AMERICA|\n", "seems to have no header.*--csv-header-line"),
        ("t.txt", "city x\nOslo 1\nBern 2\nNew York 3\n", "line 4, has 3 values where the header has 2"),
        ("t.csv.zst", zstd.compress(b"x\n1\n2\n")[:-2], r"Cannot read .*t\.csv\.zst.*damaged"),
        ("t.csv.zst", zstd.compress(b"x\n1\n2\n")[:4] + b"\xff" * 20, r"Cannot read .*t\.csv\.zst.*damaged"),
    ],
)
def test_what_is_refused(tmp_path, name, content, message):
    with pytest.raises(SourceError, match=message):
        read(write(tmp_path, {name: content}) / name)


def test_a_dat_file_still_goes_by_its_whole_name(tmp_path):
    path = write(tmp_path, {"t.dat": "x\n1\n"}) / "t.dat"
    assert relsql.Join(path, 'SELECT t.x FROM t JOIN "t.dat" USING (x)').count() == 1
