"""Files that are written to a URL, and small ones that are read from one."""

import numpy as np
import pytest

import relsql
from relsql import files
from relsql.stores import ranges
from tests.s3_support import refusal


def write(url, content, protected=()):
    with files.atomic_output(url, protected) as partial:
        partial.write_bytes(content)


def test_ranges_agree_with_sets_of_bytes():
    rng = np.random.default_rng(0)

    def members(parts):
        return sorted(byte for start, end in parts for byte in range(start, end))

    for _ in range(300):
        one, other = ([tuple(sorted(rng.integers(0, 200, 2))) for _ in range(rng.integers(5))] for _ in "ab")
        assert members(ranges.without(one, other)) == sorted(set(members(one)) - set(members(other)))
        wanted, fetched = set(members(one)), members(ranges.bridged(one))
        assert wanted <= set(fetched) and len(fetched) <= 1.05 * len(wanted)


def test_an_output_is_written_whole_or_not_at_all(memory):
    url = f"{memory.url}/out/a.json"
    write(url, b"first")
    with pytest.raises(KeyboardInterrupt), files.atomic_output(url) as partial:
        partial.write_bytes(b"sec")
        raise KeyboardInterrupt
    assert files.read_file(url) == b"first"
    assert len(memory.fs.find(memory.url)) == 1 and not partial.parent.exists()
    with pytest.raises(FileNotFoundError):
        files.read_file(f"{url}x")
    with pytest.raises(relsql.ParameterError, match="it is a folder"):
        write(f"{memory.url}/out", b"")


def test_a_file_url_is_a_local_path(tmp_path):
    (source := tmp_path / "t.csv").write_text("x\n1\n")
    with pytest.raises(relsql.ParameterError, match="one of the inputs"):
        write(source.as_uri(), b"", [source])
    assert relsql.Join(source.as_uri(), "FROM t").count() == 1


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("sftp://ann:p@ss/w:rd@host/a.csv", "sftp://host/a.csv"),
        ("https://token@host:8/a.csv?X-Amz-Signature=1", "https://host:8/a.csv"),
        ("memory://a/b@c/d?.csv", "memory://a/b@c/d?.csv"),
    ],
)
def test_a_url_is_shown_without_secrets(url, shown):
    assert files.shown(url) == shown


@pytest.mark.s3
def test_a_large_upload_arrives_whole_or_leaves_nothing(s3, monkeypatch):
    monkeypatch.setattr("relsql.stores.s3._LEAST_PART", 5 * 2**20)
    content = np.random.default_rng(0).bytes(6 * 2**20)
    write("s3://lake/big", content)
    assert sum("partNumber" in each for each in s3.requests) == 2
    s3.intercept = lambda request: refusal("AccessDenied") if request.args.get("partNumber") == "2" else None
    with pytest.raises(relsql.SourceError, match="Cannot write s3://lake/big: access is denied"):
        write("s3://lake/big", content[::-1])
    assert s3.objects("lake") == {"marker": b"", "big": content}
    assert not s3.backend.get_bucket("lake").multiparts


@pytest.mark.s3
def test_an_output_that_cannot_be_written_is_refused_beforehand(s3):
    s3.put("lake/t/part-0.parquet", b"rows")
    for url, reason in [
        ("s3://nowhere/m.json", "no such bucket"),
        ("s3://lake", "it is a folder"),
        ("s3://lake/t", "it is a folder"),
        ("s3a://lake/m.json", "one of the inputs"),
    ]:
        with pytest.raises(relsql.Error, match=reason):
            files.check_output(url, ["s3://lake/m.json"])
    s3.intercept = lambda request: refusal("AccessDenied") if request.method != "GET" else None
    with pytest.raises(relsql.Error, match=r"Cannot write s3://lake/m\.json: access is denied"):
        files.check_output("s3://lake/m.json")
    assert len(s3.objects("lake")) == 2 and not s3.backend.get_bucket("lake").multiparts
