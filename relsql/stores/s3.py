"""Amazon S3 and the stores that speak its protocol, with the settings of the AWS variables and files."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from mimetypes import guess_type
from pathlib import Path
from typing import Any

from aiohttp import ClientError as TransferError
from botocore import exceptions
from fsspec.asyn import sync
from fsspec.config import conf
from s3fs import S3FileSystem

from relsql.errors import SourceChanged, SourceError
from relsql.stores.store import CONCURRENT_REQUESTS, IS_FOLDER, AccessDenied, Object, Store, Url, explain

# By the libraries' defaults, a dead endpoint would be tried 25 times, for minutes.
_ATTEMPTS = 3
_CONNECT_SECONDS = 3
_SILENCE_SECONDS = 5  # S3 answers a read within a fraction of a second, or else a new request is quicker
_UPLOAD_SILENCE_SECONDS = 60  # a store may answer an upload only when it is on disk
_PAGE = 1000  # the most objects that S3 lists at once
_LEAST_PART = 2**25  # bytes of an upload that are held in memory and sent at once
_MOST_PARTS = 10_000  # S3's limit for one upload

_HEADER_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN")  # these are sent as they are
_CREDENTIALS = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
_WRONG_KEY = f"the credentials were rejected. Check {_CREDENTIALS}."
_BAD_TOKEN = "the session token has expired, or is wrong. Renew AWS_SESSION_TOKEN, or log in again."
_DENIED = f"access is denied. Check {_CREDENTIALS}, and that they have this permission."
_ARCHIVED = "it is archived. Restore it first."
_WRONG_REGION = "the bucket is in another region. Set AWS_REGION to it."
_BY_CODE = {
    "NoSuchBucket": "there is no such bucket. Check its name, and AWS_ENDPOINT_URL if the store is not AWS.",
    "InvalidObjectState": _ARCHIVED,
    "RequestTimeTooSkewed": "this machine's clock is wrong. Set it.",
    **dict.fromkeys(["InvalidAccessKeyId", "SignatureDoesNotMatch"], _WRONG_KEY),
    **dict.fromkeys(["ExpiredToken", "InvalidToken", "TokenRefreshRequired"], _BAD_TOKEN),
    **dict.fromkeys(["AccessDenied", "AllAccessDisabled", "403"], _DENIED),
    **dict.fromkeys(["PermanentRedirect", "AuthorizationHeaderMalformed", "301"], _WRONG_REGION),
}
_CUT_SHORT = (TransferError, exceptions.HTTPClientError, exceptions.IncompleteReadError, TimeoutError)


class S3Store(Store):
    """A `Store` that reads an object only if it still has the ETag that was listed, so versions never mix."""

    def __init__(self, url: Url) -> None:
        if url.user:
            raise SourceError(f"An S3 URL takes no credentials. Leave them out, and set {_CREDENTIALS}.")
        if not url.key or url.root:
            raise SourceError(f"{url} names no bucket. Write s3://BUCKET/PREFIX.")
        for name in _HEADER_VARIABLES:
            if re.search(r"\s", os.environ.get(name, "")):  # as when it was read from a file
                raise SourceError(f"{name} holds a space or a line break. Set it without that.")
        super().__init__(url, _filesystem(_SILENCE_SECONDS, _environment()))

    def object_at(self, key: str) -> Object | None:
        if "/" not in key:
            return None
        with self._reporting("read", key):
            try:
                found = self._fs.call_s3("head_object", **_address(key))
            except FileNotFoundError:
                return None
            except OSError as error:
                if _code(error) not in ("400", "403"):
                    raise
                # The answer to a HEAD has no body, so only a listing tells what is wrong.
                listed = next(self._pages(Prefix=_address(key)["Key"], MaxKeys=1, folder=key))
                if key in (each.key for each in _objects(listed)):
                    raise
                return None
            return Object(key, found["ContentLength"], found["ETag"])

    def children(self, folder: str) -> tuple[list[Object], list[str]]:
        with self._reporting("list", folder):
            pages = list(self._pages(folder, Delimiter="/"))
        folders = [
            f"{page['Name']}/{p['Prefix'][:-1]}" for page in pages for p in page.get("CommonPrefixes", ())
        ]
        return [each for page in pages for each in _objects(page)], folders

    def below(self, folder: str, enough: int | None = None) -> list[Object]:
        objects: list[Object] = []
        with self._reporting("list", folder):
            for page in self._pages(folder, MaxKeys=enough or _PAGE):
                objects += _objects(page)
                if enough and len(objects) >= enough:
                    break
        return objects

    def obstacle(self, key: str) -> str | None:
        """Start an upload and cancel it, which tests the permission and leaves nothing behind."""
        if "/" not in key:
            return IS_FOLDER
        with self._reporting("write", key):
            upload = self._fs.call_s3("create_multipart_upload", **_address(key))
        with suppress(Exception):
            self._fs.call_s3("abort_multipart_upload", **_address(key), UploadId=upload["UploadId"])
        with suppress(AccessDenied):  # one may be allowed to write, and not to list
            return IS_FOLDER if self.below(key, enough=1) else None
        return None

    def write(self, file: Path, key: str) -> None:
        """Upload a file. S3 shows an object only once all of it has arrived."""
        size, filesystem = file.stat().st_size, _filesystem(_UPLOAD_SILENCE_SECONDS, _environment())
        kind = {"ContentType": guess_type(key)[0] or "application/octet-stream"}
        with self._reporting("write", key), file.open("rb") as content:
            if size <= _LEAST_PART:
                filesystem.call_s3("put_object", **_address(key), Body=content.read(), **kind)
                return
            part = max(_LEAST_PART, size // _MOST_PARTS + 1)
            upload = filesystem.open(key, "wb", block_size=part, autocommit=False, **kind)
            try:
                shutil.copyfileobj(content, upload, part)
                upload.close()
                upload.commit()
            except BaseException:
                upload.closed = True  # or else its finaliser would send the rest
                with suppress(Exception):
                    upload.discard()
                raise

    def _pages(self, folder: str, **request: Any) -> Iterator[dict[str, Any]]:
        """Yield the pages of a folder's listing. s3fs can neither stop one early nor keep odd keys apart."""
        bucket, _, prefix = f"{folder}/".partition("/")
        request = {"Bucket": bucket, "Prefix": prefix, **request}
        while True:
            page = self._fs.call_s3("list_objects_v2", **request)
            yield {**page, "Name": bucket}
            if not page.get("IsTruncated"):
                return
            request["ContinuationToken"] = page["NextContinuationToken"]

    def _read(self, wanted: Object, start: int, end: int) -> bytes:
        try:
            return sync(self._fs.loop, self._get, wanted, start, end)
        except OSError as error:
            if _code(error) in ("PreconditionFailed", "InvalidRange"):
                raise SourceChanged(self.prefix + wanted.key) from None
            raise

    async def _get(self, wanted: Object, start: int, end: int) -> bytes:
        """botocore repeats a request that gets no answer. One whose answer breaks off is repeated here."""
        request = {**_address(wanted.key), "Range": f"bytes={start}-{end - 1}", "IfMatch": wanted.version}
        for _ in range(_ATTEMPTS):
            body = (await self._fs._call_s3("get_object", **request))["Body"]
            try:
                with suppress(*_CUT_SHORT):
                    return await body.read()
            finally:
                body.close()
        raise exceptions.ConnectionClosedError(endpoint_url="")

    def _is_denial(self, error: Exception) -> bool:
        return _BY_CODE.get(_code(error) or "") in (_DENIED, _ARCHIVED)

    def _explain(self, error: Exception) -> str:
        _filesystem.cache_clear()  # the user may now correct the AWS files
        if code := _code(error):
            return _BY_CODE.get(
                code, f"the store answered {code}. Check AWS_ENDPOINT_URL, or try again later."
            )
        if isinstance(error, exceptions.NoCredentialsError | exceptions.PartialCredentialsError):
            return (
                f"there are no credentials. Set {_CREDENTIALS}. For a public bucket, set FSSPEC_S3_ANON=true."
            )
        if isinstance(error, exceptions.ProfileNotFound):
            return f'the AWS files have no profile "{error.kwargs["profile"]}". Check AWS_PROFILE.'
        if isinstance(error, exceptions.ParamValidationError):
            return "that is not a valid name for a bucket. Write s3://BUCKET/PREFIX."
        if isinstance(error, exceptions.SSLError):
            return (
                f"no secure connection to {self._endpoint()} could be made. Check AWS_CA_BUNDLE and the URL."
            )
        if isinstance(error, exceptions.ConnectionError | exceptions.ReadTimeoutError):
            return f"{self._endpoint()} does not answer. Check the network, AWS_ENDPOINT_URL and AWS_REGION."
        if isinstance(error, _CUT_SHORT):
            return f"the connection to {self._endpoint()} was lost. Check the network, and try again."
        if isinstance(error, KeyError):  # a field that every answer of S3's has
            return f"{self._endpoint()} does not answer as S3 does. Check AWS_ENDPOINT_URL and its port."
        return explain(error, self.url)

    def _endpoint(self) -> str:
        return str(Url.parse(self._fs._s3.meta.endpoint_url)) if self._fs._s3 else "the credentials' server"


def _environment() -> tuple[object, ...]:
    return os.getpid(), *sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))


@lru_cache(maxsize=2)
def _filesystem(silence_seconds: int, environment: tuple[object, ...]) -> S3FileSystem:
    """A client, which is kept while the `environment` stays the same, since making one is slow."""
    given = conf.get("s3", {})  # fsspec's own settings, which win
    limits: dict[str, Any] = {"connect_timeout": _CONNECT_SECONDS, "read_timeout": silence_seconds}
    limits["max_pool_connections"] = CONCURRENT_REQUESTS
    if "AWS_MAX_ATTEMPTS" not in os.environ:
        limits["retries"] = {"mode": "standard", "total_max_attempts": _ATTEMPTS}
    # botocore reads only AWS_DEFAULT_REGION, though every other AWS tool prefers AWS_REGION.
    region = {"region_name": os.environ["AWS_REGION"]} if os.environ.get("AWS_REGION") else {}
    filesystem = S3FileSystem(
        config_kwargs=limits | given.get("config_kwargs", {}),
        client_kwargs=region | given.get("client_kwargs", {}),
        skip_instance_cache=True,
    )
    filesystem.retries = 1  # these would multiply botocore's
    return filesystem


def _address(key: str) -> dict[str, str]:
    bucket, _, rest = key.partition("/")
    return {"Bucket": bucket, "Key": rest}


def _objects(page: dict[str, Any]) -> list[Object]:
    """The objects on a page of a listing, without the empty ones by which consoles mark a folder."""
    listed = [each for each in page.get("Contents", ()) if not each["Key"].endswith("/")]
    return [Object(f"{page['Name']}/{each['Key']}", each["Size"], each["ETag"]) for each in listed]


def _code(error: BaseException) -> str | None:
    """S3's name for what went wrong, if the store answered at all."""
    cause = error.__cause__
    return cause.response["Error"].get("Code") if isinstance(cause, exceptions.ClientError) else None
