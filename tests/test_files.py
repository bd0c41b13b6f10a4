import os

import pytest

from relsql.errors import ParameterError
from relsql.files import atomic_output, check_output


def test_output_appears_whole_and_keeps_the_old_permissions(tmp_path):
    path = tmp_path / "model.json"
    path.write_text("old")
    path.chmod(0o640)
    with atomic_output(path) as partial:
        partial.write_text("new")
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert path.stat().st_mode & 0o777 == 0o640
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("failure", [ValueError, KeyboardInterrupt])
def test_failure_leaves_the_old_file_alone(tmp_path, failure):
    path = tmp_path / "model.json"
    path.write_text("old")
    with pytest.raises(failure), atomic_output(path) as partial:
        partial.write_text("half")
        raise failure
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_output_goes_through_a_link(tmp_path):
    (tmp_path / "latest").symlink_to(tmp_path / "v1")
    with atomic_output(tmp_path / "latest") as partial:
        partial.write_text("new")
    assert (tmp_path / "latest").is_symlink()
    assert (tmp_path / "v1").read_text() == "new"


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("a.csv", "one of the inputs"),
        ("soft.csv", "one of the inputs"),
        ("hard.csv", "one of the inputs"),
        ("parts/../a.csv", "one of the inputs"),
        ("parts/new.parquet", "part of the table"),
        ("alias/new.parquet", "part of the table"),
        ("parts", "is a folder"),
        ("nowhere/out.csv", "does not exist"),
        ("x" * 300, "too long"),
    ],
)
def test_bad_outputs_are_refused(tmp_path, name, reason):
    (tmp_path / "a.csv").write_text("x")
    (tmp_path / "parts").mkdir()
    (tmp_path / "soft.csv").symlink_to(tmp_path / "a.csv")
    (tmp_path / "hard.csv").hardlink_to(tmp_path / "a.csv")
    (tmp_path / "alias").symlink_to(tmp_path / "parts")
    protected = [tmp_path / "a.csv", tmp_path / "parts"]
    check_output(tmp_path / "beside.csv", protected)
    with pytest.raises(ParameterError, match=reason):
        check_output(tmp_path / name, protected)


def test_unwritable_folder_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # permissions do not bind root
    with pytest.raises(ParameterError, match="not writable"):
        check_output(tmp_path / "out.csv")
