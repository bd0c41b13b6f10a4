"""Fixtures for tests of URLs: a mock of S3 on the loopback address, and fsspec's store in memory."""

import os
from itertools import count

import pytest

_numbers = count()


@pytest.fixture(scope="module")
def s3_server():
    from bench.remote.mock_s3 import mock_s3

    with mock_s3() as mock:
        yield mock


@pytest.fixture
def s3(s3_server):
    """The server, with nothing recorded or intercepted, and with a bucket `lake` that holds only `marker`."""
    s3_server.backend.reset()
    s3_server.put("lake/marker", b"")
    s3_server.sent.clear()
    s3_server.requests.clear()
    s3_server.intercept = lambda request: None
    return s3_server


def refusal(code, status=403):
    """S3's answer of an error. Like the real one, it quotes what it was sent."""
    from werkzeug import Response

    text = f"Not with {os.environ.get('AWS_SECRET_ACCESS_KEY')}"
    return Response(f"<Error><Code>{code}</Code><Message>{text}</Message></Error>", status)


class Memory:
    """A folder of its own at memory://, which records the bytes that are read from it."""

    def __init__(self, monkeypatch):
        from fsspec.implementations.memory import MemoryFileSystem

        self.fs, self.url, self.sent = MemoryFileSystem(), f"memory://test{next(_numbers)}", []
        cat_file = MemoryFileSystem.cat_file

        def recording(fs, path, start=None, end=None):
            self.sent.append((path.split("/", 2)[2], start, end))
            return cat_file(fs, path, start, end)

        monkeypatch.setattr(MemoryFileSystem, "cat_file", recording)

    def put(self, key, content):
        self.fs.pipe_file(f"{self.url}/{key}", content)

    def upload(self, folder, prefix):
        """Copy a folder's files below a prefix, and return its URL."""
        for file in folder.rglob("*"):
            if file.is_file():
                self.put(f"{prefix}/{file.relative_to(folder).as_posix()}", file.read_bytes())
        return f"{self.url}/{prefix}"


@pytest.fixture
def memory(monkeypatch):
    store = Memory(monkeypatch)
    yield store
    store.fs.store.clear()
