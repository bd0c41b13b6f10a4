"""Each failure gets one message with its cause and cure, and none shows a password."""

import os
import signal
import socket
import subprocess
import sys
import threading
import traceback
from contextlib import contextmanager, suppress

import pytest

import relsql
from relsql.cli import run
from tests.postgres_support import Postgres

pytestmark = pytest.mark.postgres

TABLE = (
    "CREATE TABLE t AS SELECT g AS x, g % 7 AS y FROM generate_series(1, 20) g; GRANT SELECT ON t TO PUBLIC;"
)


def failure(uri, query="SELECT x FROM t"):
    """The whole traceback, with any chained exceptions, of a fit that must fail."""
    with pytest.raises(relsql.SourceError) as caught:
        relsql.KMeans(2).fit(relsql.Join(uri, query))
    assert "\n" not in str(caught.value)
    return "".join(traceback.format_exception(caught.value))


def test_no_message_shows_a_password(server):
    cases = [
        (server.uri(user="guarded:hush"), "Check the user and password"),
        (server.uri(user="guarded") + "?password=hush", "Check the user and password"),
        (server.uri(user="guarded") + "?%70assword=hush", "Check the user and password"),
        (server.uri(user="guarded:hush?hush"), "Check the user and password"),
        (server.uri(user="guarded"), "no password supplied"),
        (server.uri("nowhere", "postgres:hush"), "Check the database's name"),
        (server.uri(user="postgres:hush"), "has no tables"),
        (server.uri(user="guarded:hush%zzhush"), "percent-encode"),
        (server.uri(user="guarded:hush hush"), "percent-encode|Check the user"),
        (server.uri(user="guarded:hush@hush"), "percent-encode"),
        (server.uri(user="guarded:hush/hush"), "percent-encode"),
        (server.uri() + "?password=hush&hush", "percent-encode"),
        (server.uri() + "?password=hush&hush=hush", "percent-encode"),
    ]
    for uri, cures in cases:
        text = failure(uri)
        assert "hush" not in text, uri
        assert any(cure in text for cure in cures.split("|")), text


def test_no_log_model_or_report_shows_a_password(db, tmp_path, capsys):
    db.run(TABLE)
    uri, model, page = (
        db.server.uri(db.name, "guarded:right%20p%40ss"),
        tmp_path / "m.json",
        tmp_path / "r.html",
    )
    assert run(["cluster", uri, "-k", "2", "--verbose", "--output", str(model)]) == 0
    assert run(["report", str(model), uri, "--verbose", "--output", str(page)]) == 0
    shown = "".join([*capsys.readouterr(), model.read_text(), page.read_text()])
    assert "on PostgreSQL" in shown
    assert "p%40ss" not in shown
    assert "p@ss" not in shown


def test_libpq_finds_the_rest_in_variables_and_the_password_file(db, tmp_path, monkeypatch):
    db.run(TABLE)
    (tmp_path / "pgpass").write_text("*:*:*:guarded:right p@ss\n")
    (tmp_path / "pgpass").chmod(0o600)
    for name, value in {"PGHOST": db.server.folder, "PGDATABASE": db.name, "PGUSER": "guarded"}.items():
        monkeypatch.setenv(name, str(value))
    for uri in ("postgres://", "postgresql+psycopg:///?application_name=job"):
        with relsql.Join(uri, "SELECT x FROM t") as join:
            assert join.count() == 20


def test_an_unreachable_server(monkeypatch):
    monkeypatch.setattr("relsql.sources.postgres.uri._CONNECT_SECONDS", 1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        uri = f"postgresql://127.0.0.1:{silent.getsockname()[1]}/shop"
        assert "that the server is running" in failure(uri)
        silent.listen()
        assert "timeout expired" in failure(uri)


def test_a_missing_extra(server):
    script = "import sys, relsql.cli; sys.modules['adbc_driver_postgresql'] = None; relsql.cli.main()"
    command = [sys.executable, "-c", script, "count", server.uri()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert "pip install 'relsql[postgres]'" in done.stderr


def test_a_view_that_writes_is_refused(db):
    db.run("CREATE SEQUENCE s; CREATE VIEW t AS SELECT nextval('s') AS x")
    assert "never writes" in failure(db.uri)
    assert db.run("SELECT is_called FROM s") == ["f"]


@contextmanager
def cut_once(server, folder, limit):
    """A stand-in for the server that drops the first connection on which it has sent `limit` bytes."""
    limits = [limit]

    def forward(source, target):
        sent = 0
        with suppress(OSError):
            while (data := source.recv(65536)) and not (limits and sent > limits[0] and limits.pop()):
                sent += len(data)
                target.sendall(data)
        with suppress(OSError), target:
            target.shutdown(socket.SHUT_RDWR)

    def serve():
        with suppress(OSError):
            while True:
                client, upstream = listener.accept()[0], socket.socket(socket.AF_UNIX)
                upstream.connect(str(server.folder / ".s.PGSQL.5432"))
                for ends in ((client, upstream), (upstream, client)):
                    threading.Thread(target=forward, args=ends, daemon=True).start()

    folder.mkdir()
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(folder / ".s.PGSQL.5432"))
        listener.listen()
        threading.Thread(target=serve, daemon=True).start()
        yield Postgres(folder)


def test_a_lost_connection_never_leaves_a_short_table(db):
    db.run("CREATE TABLE t AS SELECT g AS x, repeat('a', 1000) AS wide FROM generate_series(1, 30000) g")
    with cut_once(db.server, db.server.folder / "proxy", limit=25_000_000) as proxy:  # after the first batch
        join = relsql.Join(proxy.uri(db.name), "SELECT x FROM t WHERE length(wide) > 0")
        with pytest.raises(relsql.SourceError, match="The connection was lost"):
            join.count()
        assert join.count() == 30000
        join.close()


def test_ctrl_c_stops_the_servers_statement(db, ctrl_c):
    db.run("CREATE VIEW t AS SELECT 1 AS x FROM pg_sleep(600)")
    sleeping = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'"

    def interrupt():
        while db.run(sleeping) == ["0"]:
            pass
        os.kill(os.getpid(), signal.SIGINT)

    with relsql.Join(db.uri, "SELECT x FROM t") as join:
        threading.Thread(target=interrupt, daemon=True).start()
        with pytest.raises(KeyboardInterrupt):
            join.count()
    assert db.run(sleeping) == ["0"]


def test_a_long_wait_is_announced(db, monkeypatch, caplog):
    monkeypatch.setattr("relsql.sources.postgres.connection._PATIENT_WAITS", 1)
    db.run("CREATE VIEW t AS SELECT 1 AS x FROM pg_sleep(0.3)")
    with relsql.Join(db.uri, "SELECT x FROM t") as join:
        assert join.count() == 1
    assert 'Still waiting for "t"' in caplog.text
