"""A libpq URI, in the form that messages show and in the form that libpq is given."""

import os
import re

from relsql.errors import SourceError

HOW_TO_WRITE = (
    "Write postgresql://USER:PASSWORD@HOST:PORT/DATABASE, and percent-encode any @ / ? & % or space."
)

_CONNECT_SECONDS = 5  # libpq itself would wait minutes for a host that drops packets
# With these, a server that vanishes without closing the connection is noticed after 20 seconds, not hours.
_DEFAULTS = "keepalives_idle=5&keepalives_interval=5&keepalives_count=3&fallback_application_name=relsql"
_PARTS = re.compile(r"(?:([^@/]*)@)?([^?]*)\??(.*)", re.DOTALL)  # as libpq splits what follows the scheme


class Uri:
    """A URI split into its user part, its address and its parameters. The first and last may hold secrets."""

    def __init__(self, text: str) -> None:
        self._user, self._address, self._parameters = _PARTS.findall(text.partition("://")[2])[0]
        # libpq would take a piece of such a password for the host or the user, look that up, and quote it.
        misplaced = "@" in self._address or re.search(r"(^|&)[^=&]*@", self._parameters)
        if misplaced or re.search(r"\?\w+=", self._user) or "\0" in text:
            raise SourceError(f"The PostgreSQL URI is malformed: an @ is out of place. {HOW_TO_WRITE}")
        user = self._user.partition(":")[0]
        self.shown = f"postgresql://{user}{'@' * bool(user)}{self._address}"

    def for_libpq(self) -> str:
        """The whole URI. relsql's defaults come before its own parameters, which therefore override them."""
        timeout = "" if os.environ.get("PGCONNECT_TIMEOUT") else f"connect_timeout={_CONNECT_SECONDS}"
        parameters = "&".join(filter(None, [timeout, _DEFAULTS, self._parameters]))
        return f"postgresql://{self._user}{'@' * bool(self._user)}{self._address}?{parameters}"
