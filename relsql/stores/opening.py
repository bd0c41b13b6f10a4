"""Open the store behind a URL, or say which package that takes."""

from importlib.util import find_spec

from relsql.errors import SourceError
from relsql.stores.store import Store, Url, explain

# For when fsspec itself is missing. Otherwise it names the package.
_PACKAGES = {"gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs", "abfss": "adlfs"}
_PACKAGES |= dict.fromkeys(["http", "https"], "'fsspec[http]'")


def open_store(url: Url) -> Store:
    """The store that holds a URL's objects."""
    if url.scheme == "s3":
        if not find_spec("s3fs"):
            raise SourceError(f"{url} needs the s3 extra. Run: pip install 'relsql[s3]'")
        from relsql.stores.s3 import S3Store

        return S3Store(url)
    install = f"pip install {_PACKAGES.get(url.scheme, 'fsspec')}"
    if not find_spec("fsspec"):
        raise SourceError(f"{url} needs a package for {url.scheme}:// URLs. Run: {install}")
    import fsspec

    if url.scheme not in {*fsspec.available_protocols(), *fsspec.registry}:
        raise SourceError(
            f"No installed package knows {url.scheme}:// URLs. Give a path, or an s3:// or postgresql:// URL."
        )
    try:
        filesystem, _ = fsspec.core.url_to_fs(url.with_secrets(url.key))
    except ImportError as error:
        cure = f"Run: {install}" if url.scheme in _PACKAGES else f"{str(error).rstrip('.')}."
        raise SourceError(f"{url} needs a package for {url.scheme}:// URLs. {cure}") from None
    except Exception as error:  # some file systems connect at once
        raise SourceError(f"Cannot open {url}: {explain(error, url)}") from None
    return Store(url, filesystem)
