"""Fixtures for the modules that try hundreds of queries on one `connection`."""

import pytest

from relsql.sources import open_source


@pytest.fixture(scope="module")
def shared_engine(connection):
    engine = open_source(connection)
    engine.borrowed, engine.close = False, lambda: None
    return engine


@pytest.fixture
def one_catalog(shared_engine, monkeypatch):
    """Share one engine among calls. On a connection each would reread the catalog, tripling the time."""
    monkeypatch.setattr("relsql.api.join.open_source", lambda *_, **__: shared_engine)
