"""Turn the driver's errors into messages that name a cause and a cure, and never a password."""

import re

from relsql.errors import SourceError
from relsql.sources.postgres.uri import HOW_TO_WRITE

_PREFIX = re.compile(r"^(?:\w+: )?\[libpq\][^:]*: |\b(?:ERROR|FATAL): +|could not begin COPY: ")
_REACHED_FOR_SERVER = re.compile(r"connection to server|could not translate host name")

# Each cure follows a pattern of the messages that it answers. The first that matches is given.
_CONNECTION_CURES = {
    "password|role .* does not|log in": "Check the user and password: in the URI, PGPASSWORD or ~/.pgpass.",
    "database .* does not exist": "Check the database's name, at the end of the URI or in PGDATABASE.",
    "SSL|certificate": "Check sslmode and the certificates.",
    "permission denied for|pg_hba": "Ask the database's owner to let this user connect.",
    "too many|slots|starting up|shutting down": "Try again later.",
    "timeout expired": "Check the host and port. For a slow server, add ?connect_timeout=SECONDS to the URI.",
    "": "Check the host and port, and that the server is running.",
}
_STATEMENT_CURES = {
    "permission denied": "Ask its owner to GRANT that to this user.",
    "statement timeout": "Raise it, as with PGOPTIONS='-c statement_timeout=0'.",
    "lock timeout": "Another session has locked it. Try again when that has ended.",
    "read-only transaction": "relsql never writes to a source, so store this view's rows in a table.",
    "conflict with recovery": "Read from the primary, or turn hot_standby_feedback on.",
    "connection|SSL|server closed|receive data": "The connection was lost. Check the server, and try again.",
    "": "Correct that in the database, or try again if it was being changed.",
}


def connection_error(error: BaseException, server: str) -> SourceError:
    """The error for a failure to connect to `server`, which is its URI without secrets."""
    text = _text(error)
    if "Failed to connect" not in str(error):  # the driver lists the database's types as it connects
        return statement_error(error, server)
    if not _REACHED_FOR_SERVER.match(text):
        # libpq quotes the part that it cannot parse, which may be a piece of the password.
        reason = re.sub(r'".*"', '"..."', _PREFIX.sub("", str(error)).strip(), flags=re.DOTALL)
        return SourceError(f"The PostgreSQL URI or a PG variable is malformed: {reason}. {HOW_TO_WRITE}")
    cause = text.rpartition(" failed: ")[2]
    return SourceError(f"Cannot connect to {server}: {text}. {_cure(cause, _CONNECTION_CURES)}")


def statement_error(error: BaseException, subject: str) -> SourceError:
    """The error for a statement that failed while it was reading `subject`."""
    text = _text(error)
    return SourceError(f"Cannot read {subject}: {text}. {_cure(text, _STATEMENT_CURES)}")


def _text(error: BaseException) -> str:
    """The first line of libpq's own message, without the statement that the driver quotes."""
    text = re.sub(r"query '.*': ", "query: ", str(error), flags=re.DOTALL)
    return _PREFIX.sub("", text).strip().partition("\n")[0].rstrip(".")


def _cure(text: str, cures: dict[str, str]) -> str:
    return next(cure for pattern, cure in cures.items() if re.search(pattern, text))
