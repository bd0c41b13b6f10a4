"""Tell a URL from a local path, and show one without its secrets."""

import re
from typing import TypeVar
from urllib.parse import unquote

T = TypeVar("T")

# A scheme of one letter would be a drive, and :: chains fsspec's URLs.
_URL = re.compile(r"(\w+::)*[a-z][a-z0-9+.-]+://", re.I)
_LOCAL = re.compile(r"(file|local)://(localhost(?=/))?", re.I)
_POSTGRES = re.compile(r"postgres(ql)?(\+\w+)?://", re.I)
# JDBC's URL, a URI with a space before it or a slash too few, and the key=value forms of libpq and ODBC.
_CONNECTION_STRING = re.compile(
    r"\s*(jdbc:)?postgres(ql)?:/|(.*[\s;])?(dbname|database|password|pwd)\s*=[^/]*($|[\s;])", re.I | re.S
)
# A password reaches up to the last @, since it may hold any character.
_USER = re.compile(r"(?<=://)([^:/@]*):.*@", re.S)
_SECRET_PARAMETER = re.compile(r"([?&][^=&]*(pass|secret|token|key|sig|credential)[^=&]*=).*", re.I | re.S)
# The same inside a sentence, where pathlib may have dropped a slash, and as libpq's key=value form has it.
_USER_IN_TEXT = re.compile(r"(\w\w:/{1,2}[^\s:/@]*):(?!PASSWORD@HOST)\S*@")
_PASSWORD_IN_TEXT = re.compile(r"(?<![^\s?&;'\"(])((?:ssl|pg)?password=)('[^']*'|\S*[^\s.,'\")])", re.I)


def is_url(location: object) -> bool:
    """Whether a source or an output is a URL, such as s3://bucket/key. Only text can be one."""
    return isinstance(location, str) and bool(_URL.match(location))


def is_postgres(location: object) -> bool:
    """Whether a source is the URI of a PostgreSQL database."""
    return isinstance(location, str) and bool(_POSTGRES.match(location))


def is_connection_string(text: str) -> bool:
    """Whether some text that is no URL seems to address a database, and so may hold a password.

    >>> [*map(is_connection_string, ["jdbc:postgresql://db/shop", "Server=db;Pwd=a", "database=shop/t.csv"])]
    [True, True, False]
    """
    return bool(_CONNECTION_STRING.match(text))


def without_file_scheme(location: T) -> T | str:
    """Turn a file:// URL into its path, and leave anything else as it is.

    >>> without_file_scheme("file:///data/my%20shop")
    '/data/my shop'
    """
    if isinstance(location, str) and (scheme := _LOCAL.match(location)):
        return unquote(location[scheme.end() :])
    return location


def without_secrets(url: str) -> str:
    """A URL as messages may show it. All that could be part of a password is hidden, even if malformed.

    >>> without_secrets("postgresql://ann:p@ss/word@host:5432/shop")
    'postgresql://ann:***@host:5432/shop'
    >>> without_secrets("postgresql://host:5432/shop?user=ann&password=a@b&c")
    'postgresql://host:5432/shop?user=ann&password=***'
    """
    return _USER.sub(r"\1:***@", _SECRET_PARAMETER.sub(r"\1***", url))


def without_passwords(message: str) -> str:
    """A message that may quote a misplaced argument, with any password in that hidden.

    >>> without_passwords("No postgresql:/ann:p@ss@host/shop, nor 'host=db password=secret'.")
    "No postgresql:/ann:***@host/shop, nor 'host=db password=***'."
    """
    return _USER_IN_TEXT.sub(r"\1:***@", _PASSWORD_IN_TEXT.sub(r"\1***", message))
