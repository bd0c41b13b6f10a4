"""S3, on a mock: the commands from end to end, lake tables, and each way in which a store fails."""

import io
import json
import os
import signal
import socket
import threading
import traceback

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relsql
from relsql.cli import run
from tests.s3_support import refusal
from tests.sources.remote.test_tables import QUERY, folder, model_of, orders, parquet, rows_of  # noqa: F401

pytestmark = pytest.mark.s3


def failure(source, query=None):
    """The message of a call that fails. Its whole traceback must hold no secret."""
    with pytest.raises(relsql.SourceError) as caught:
        relsql.Join(source, query).sum("total")
    assert "made-up-secret" not in "".join(traceback.format_exception(caught.value))
    return str(caught.value)


def is_for_rows(request):
    return bool(request.range) and 32 < request.range.ranges[0][0] < 100_000


def test_the_commands_read_and_write_s3(s3, folder, tmp_path, capsys):  # noqa: F811
    url, model = s3.upload(folder, "lake/shop"), "s3://lake/out/model.json"
    fit = ["cluster", url, "-k3", "--query", QUERY, "--threads", "1"]
    assert run([*fit, "--output", model]) == 0
    assert json.loads(s3.objects("lake")["out/model.json"])["centers"] == model_of(folder, QUERY)["centers"]
    assert run([*fit, "--init", model, "--output", model]) == 0
    assert run(["sample", url, "-n1", "--away-from", model]) == 0
    assert run(["report", model, url, "--output", "s3://lake/out/report.html"]) == 0
    for source, output in ((url, "s3://lake/out/rows.parquet"), (folder, tmp_path / "rows.parquet")):
        assert run(["predict", model, str(source), "--keep", "more", "--output", str(output)]) == 0
    written = s3.objects("lake")
    remote = pq.read_table(io.BytesIO(written["out/rows.parquet"]))
    assert sorted(map(str, remote.to_pylist())) == sorted(map(str, pq.read_table(output).to_pylist()))
    for output in (f"{url}/orders.parquet", model):
        assert run(["report", model, url, "--output", output]) == 2
    assert s3.objects("lake") == written
    printed = "".join(capsys.readouterr()).encode()
    assert not any(b"made-up" in each or b"relsql-mirror" in each for each in (printed, *written.values()))


def test_odd_keys_and_long_listings(s3, monkeypatch):
    monkeypatch.setattr("relsql.stores.s3._PAGE", 4)
    monkeypatch.setattr("relsql.sources.remote.survey._SAMPLE", 2)
    keys = ["a b+c%20é.parquet", "x[1]/y.parquet", "../up.parquet", "x//y.parquet", "z.parquet"]
    for number, key in enumerate(keys):
        s3.put(f"lake/db/t/{key}", parquet({"x": [number]}))
    for marker in ("db", "db/", "db/t", "db/t/", "db/t_$folder$", "db/t/_a", "db/t/_b", "db/t/_c"):
        s3.put(f"lake/{marker}", b"")
    for number in range(9):
        s3.put(f"lake/db/huge/{number}.parquet", b"never read")
    assert rows_of("s3a://lake/db") == [(number,) for number in range(len(keys))]
    assert sum("prefix=db/huge" in each.replace("%2F", "/") for each in s3.requests) == 1
    with pytest.raises(relsql.ParameterError, match="part of the table s3://lake/db/t"):
        relsql.KMeans(1).fit(relsql.Join("s3://lake/db", "FROM t")).save("s3://lake/db/t/model.json")


@pytest.mark.parametrize("library", [True, False])
def test_an_iceberg_table_whose_log_names_urls(s3, monkeypatch, library):
    sql_catalog = pytest.importorskip("pyiceberg.catalog.sql")
    settings = {
        "py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO",
        "s3.endpoint": os.environ["AWS_ENDPOINT_URL"],
    }
    with sql_catalog.SqlCatalog(
        "c", uri="sqlite:///:memory:", warehouse="s3a://lake/w", **settings
    ) as catalog:
        catalog.create_namespace("db")
        data = {"write.data.path": "s3://lake/elsewhere"}
        table = catalog.create_table("db.t", pa.schema({"x": pa.int64()}), "s3a://lake/w/t", properties=data)
        table.append(pa.table({"x": [1, 2]}))
        table.append(pa.table({"x": [3]}))
        if library:
            table.delete("x = 1")
        else:
            monkeypatch.setattr("relsql.sources.folders.lake.iceberg.find_spec", lambda name: None)
    assert rows_of("s3://lake/w") == [(1,), (2,), (3,)][library:]


@pytest.mark.parametrize("url", ["s3://lake/shop/", "s3://lake/t.parquet"])
@pytest.mark.parametrize(
    ("code", "status", "reason"),
    [
        ("SignatureDoesNotMatch", 403, "the credentials were rejected"),
        ("ExpiredToken", 400, "the session token has expired"),
        ("AccessDenied", 403, "access is denied"),
    ],
)
def test_a_refusal_is_explained(s3, url, code, status, reason):
    s3.intercept = lambda request: refusal(code, status)
    assert f"{url.rstrip('/')}: {reason}" in failure(url)


def test_what_is_missing_is_named(s3, monkeypatch):
    assert "no such bucket" in failure("s3://nowhere/t")
    assert "There is no file at or below s3://lake/t." in failure("s3://lake/t/")
    assert "takes no credentials" in failure("s3://key:" + os.environ["AWS_SECRET_ACCESS_KEY"] + "@lake/t")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert "there are no credentials" in failure("s3://lake/t")
    monkeypatch.setenv("AWS_PROFILE", "work")
    assert 'no profile "work"' in failure("s3://lake/t")


def test_the_aws_files_give_the_credentials_and_the_region(s3, monkeypatch, tmp_path):
    s3.put("lake/t.csv", b"x\n1\n")
    keys = "aws_access_key_id = from-file\naws_secret_access_key = made-up"
    (tmp_path / "config").write_text(f"[profile work]\nregion = eu-west-1\n{keys}\n")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_PROFILE", "work")
    signed = []
    s3.intercept = lambda request: signed.append(request.headers["Authorization"])
    assert rows_of("s3://lake/t.csv") == [(1,)]
    assert all("from-file" in each and "eu-west-1" in each for each in signed)


@pytest.mark.parametrize("listening", [False, True])
def test_an_endpoint_that_does_not_answer(s3, monkeypatch, listening):
    monkeypatch.setattr("relsql.stores.s3._SILENCE_SECONDS", 0.2)
    monkeypatch.setattr("relsql.stores.s3._ATTEMPTS", 1)
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        if listening:
            dead.listen()
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint := f"http://127.0.0.1:{dead.getsockname()[1]}")
        assert f"{endpoint} does not answer" in failure("s3://lake/t")


def test_an_answer_that_breaks_off_is_asked_for_again_and_never_used(s3):
    from werkzeug import Response

    s3.put("lake/t.parquet", parquet(table := orders()))
    cuts = [True]

    def cut(request):
        if is_for_rows(request) and cuts:
            cuts.pop()
            return Response(iter([b"half"]), 206, {"Content-Length": 99, "Connection": "close"})

    s3.intercept = cut
    with relsql.Join("s3://lake/t.parquet", "SELECT id FROM t") as join:
        assert join.sum("id") == np.sum(table["id"]) and not cuts
        cuts += [True] * 3
        with pytest.raises(relsql.SourceError, match=r"s3://lake/t.parquet: the connection to .* was lost"):
            join.sum("unused")
        assert join.sum("unused") == pytest.approx(np.sum(table["unused"]))


def test_an_object_that_is_replaced_between_two_reads_is_never_mixed(s3, monkeypatch):
    monkeypatch.setattr("relsql.sources.remote.scope.RemoteStamp.check", lambda stamp: None)
    options = {"compression": "none", "use_dictionary": False}
    s3.put("lake/t.parquet", parquet({"x": np.arange(9.0), "total": np.arange(9.0)}, **options))
    other = parquet({"x": np.arange(9.0), "total": np.arange(9.0) + 1}, **options)
    with relsql.Join("s3://lake/t.parquet", "SELECT total FROM t") as join:
        s3.intercept = lambda request: s3.put("lake/t.parquet", other) if request.range else None
        with pytest.raises(relsql.SourceError, match=r"^s3://lake/t.parquet was changed"):
            join.sum("total")
        assert join.sum("total") == 45


def test_ctrl_c_ends_a_fetch_and_leaves_nothing(s3, ctrl_c, tmp_path):
    s3.put("lake/t.parquet", parquet(orders(), row_group_size=3000))
    first, released, answered = threading.Lock(), threading.Event(), []

    def stall(request):
        if is_for_rows(request):
            if first.acquire(blocking=False):
                os.kill(os.getpid(), signal.SIGINT)
            answered.append(released.wait(30))

    s3.intercept = stall
    command = ["cluster", "s3://lake/t.parquet", "-k2", "--query", "SELECT total FROM t"]
    status = run([*command, "--temp-dir", str(tmp_path), "--output", "s3://lake/model.json"])
    assert (status, answered, list(tmp_path.iterdir())) == (130, [], [])
    released.set()
    assert "model.json" not in s3.objects("lake")


def test_an_archived_stray_does_no_harm_but_an_archived_part_does(s3, caplog):
    for key in ("t.parquet", "old", "old.zip", "old.json", "u/000000_0", "u/000001_0"):
        s3.put(f"lake/db/{key}", parquet({"total": [1]}))
    archived = ("/old", "/000001_0")
    s3.intercept = lambda request: (
        refusal("InvalidObjectState") if request.range and any(map(request.path.count, archived)) else None
    )
    assert rows_of("s3://lake/db") == [(1,)]
    assert "s3://lake/db/old.zip: it is archived" in caplog.text
    for source in ("s3://lake/db", "s3://lake/db/u"):
        assert "u/000001_0: it is archived" in failure(source, "FROM u")


def test_wrong_settings_are_named(s3, monkeypatch):
    s3.intercept = lambda request: refusal("a web page", 200)
    assert "does not answer as S3 does" in failure("s3://lake/t")
    monkeypatch.setenv("AWS_SESSION_TOKEN", "made-up-secret\n")
    assert "AWS_SESSION_TOKEN holds a space or a line break" in failure("s3://lake/t")
