"""Warnings and progress, on standard error."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import click


class _Stderr(logging.Handler):
    """A log handler that looks `sys.stderr` up for each record, since a progress bar replaces the stream."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def log_to_stderr(quiet: bool, verbose: bool) -> None:
    """Print relsql's log on standard error until the current command ends."""
    logger, handler, context = logging.getLogger("relsql"), _Stderr(), click.get_current_context()
    if any(isinstance(each, _Stderr) for each in logger.handlers):
        return
    context.call_on_close(partial(logger.setLevel, logger.level))
    context.call_on_close(partial(logger.removeHandler, handler))
    if verbose:
        logger.setLevel(logging.DEBUG)
    else:
        logger.setLevel(logging.ERROR if quiet else logging.INFO)
    logger.addHandler(handler)


@contextmanager
def progress(quiet: bool) -> Iterator[Callable[[str, float], None] | None]:
    """Yield a callback that drives a progress bar, or None if `quiet` or not on a terminal."""
    if quiet or not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TimeElapsedColumn

    columns = SpinnerColumn(), "{task.description}", BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Planning", total=1.0)
        yield lambda stage, done: bar.update(task, description=stage, completed=done)
