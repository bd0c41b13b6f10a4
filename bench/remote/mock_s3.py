"""An S3 server on the loopback address, from moto, that records what it sends."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from typing import Any
from unittest.mock import patch

from moto.core import DEFAULT_ACCOUNT_ID
from moto.moto_server.werkzeug_app import create_backend_app
from moto.s3.models import s3_backends
from werkzeug import Request, Response
from werkzeug.serving import make_server

SECRET = "made-up-secret-of-the-mock"
_REGION = "us-east-1"
_POLL_SECONDS = 0.02  # how long the server takes to notice that it is to stop


@dataclass
class MockS3:
    """A running server. Its objects are set and read here directly, which is not recorded."""

    sent: list[tuple[str, int, int]] = field(default_factory=list)
    """The key, with its bucket, and the start and end of the bytes of each object that was sent."""
    requests: list[str] = field(default_factory=list)
    intercept: Callable[[Request], Response | None] = lambda request: None
    """Sees each request first, and may answer it in place of the store."""

    def __post_init__(self) -> None:
        self.backend = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        self._app = create_backend_app("s3")

    def put(self, key: str, content: bytes) -> None:
        bucket, _, name = key.partition("/")
        if bucket not in self.backend.buckets:
            self.backend.create_bucket(bucket, _REGION)
        self.backend.put_object(bucket, name, content)

    def upload(self, folder: Path, prefix: str) -> str:
        """Copy a folder's files below a prefix, and return its URL."""
        for file in sorted(filter(Path.is_file, folder.rglob("*"))):
            self.put(f"{prefix}/{file.relative_to(folder).as_posix()}", file.read_bytes())
        return f"s3://{prefix}"

    def objects(self, bucket: str) -> dict[str, bytes]:
        return {name: each.value for name, each in self.backend.get_bucket(bucket).keys.items()}

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Any:
        request = Request(environ)
        self.requests.append(f"{request.method} {request.full_path}")
        response = self.intercept(request) or Response.from_app(self._app, environ)
        if request.method == "GET" and response.status_code in (200, 206) and not request.args:
            start = request.range.ranges[0][0] if request.range else 0
            self.sent.append((request.path[1:], start, start + (response.content_length or 0)))
        return response(environ, start_response)


@contextmanager
def mock_s3() -> Iterator[MockS3]:
    """Run a server, with an environment in which AWS clients know only it, and only made-up credentials."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    mock = MockS3()
    server = make_server("127.0.0.1", 0, mock, threaded=True)
    Thread(target=server.serve_forever, args=[_POLL_SECONDS], daemon=True).start()
    foreign = ("AWS_", "FSSPEC_", "BOTO_", "HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY")
    environment = {name: value for name, value in os.environ.items() if not name.upper().startswith(foreign)}
    with TemporaryDirectory(prefix="relsql-aws-") as folder:
        environment |= {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.port}",
            "AWS_ACCESS_KEY_ID": "made-up-key",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_REGION": _REGION,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": f"{folder}/config",
            "AWS_SHARED_CREDENTIALS_FILE": f"{folder}/credentials",
            "BOTO_CONFIG": f"{folder}/boto",
        }
        try:
            with (
                patch.dict(os.environ, environment, clear=True),
                patch.dict("fsspec.config.conf", clear=True),
            ):
                yield mock
        finally:
            server.shutdown()
            server.server_close()
            mock.backend.reset()
