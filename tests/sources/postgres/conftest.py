import itertools
import logging
import os
from contextlib import closing
from dataclasses import dataclass

import pytest

from relsql.sources import open_source
from tests.postgres_support import Postgres, postgres_server

_serial = itertools.count()


@dataclass(frozen=True)
class Database:
    """An empty database of one test's own."""

    server: Postgres
    name: str

    @property
    def uri(self):
        return self.server.uri(self.name)

    def run(self, script):
        return self.server.run(script, self.name)

    def read(self, table, items="*"):
        """The DuckDB types of a table's columns, by name, and these items of its rows."""
        with closing(open_source(self.uri)) as engine:
            relation = engine.catalog.lookup([table])
            types = {column.name: column.type for column in relation.columns}
            return types, engine.rows(f"SELECT {items} FROM {relation.sql} AS r")


@pytest.fixture(scope="package")
def server():
    with postgres_server("timezone=Asia/Tokyo", "datestyle=SQL,DMY") as running:
        running.run("CREATE ROLE guarded LOGIN PASSWORD 'right p@ss'; CREATE ROLE reader LOGIN")
        yield running


@pytest.fixture
def db(server):
    name = f"test{next(_serial)}"
    server.run(f"CREATE DATABASE {name}")
    return Database(server, name)


@pytest.fixture(autouse=True)
def _no_settings_of_the_users(monkeypatch, tmp_path):
    """The user's own variables could name another server."""
    for name in [name for name in os.environ if name.startswith("PG")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PGPASSFILE", str(tmp_path / "pgpass"))


@pytest.fixture
def copies(caplog):
    """A function that gives the statements by which rows were copied since it was last called."""
    caplog.set_level(logging.DEBUG, "relsql.sql")

    def statements():
        found = [message for message in caplog.messages if "-- on PostgreSQL" in message]
        caplog.clear()
        return found

    return statements
