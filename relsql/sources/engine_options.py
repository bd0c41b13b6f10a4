"""The user's settings for the engine that opens a source."""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class EngineOptions:
    """Where an engine runs and which resources it may use. None leaves the engine's default."""

    master: str | None = None
    """The URL of a Spark master."""
    threads: int | None = None
    memory_limit: str | None = None
    """A size with its unit, such as 4GB."""
    temp_dir: str | os.PathLike[str] | None = None
    """The folder under which the engine spills to disk and keeps scratch files."""
