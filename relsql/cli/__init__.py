"""The command line. Each command is a thin call of the Python API."""

import gc
import os
import signal
import sys
from collections.abc import Sequence

import click

from relsql.cli.commands import relsql
from relsql.errors import Error


def main(arguments: Sequence[str] | None = None) -> None:
    # The driver's matrices are small: BLAS threads would only spin, and take cores from the engine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A scheduler's SIGTERM unwinds as Ctrl-C does, so that no temporary file is left.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # Looking for cycles among freshly imported modules, and again at exit, takes a tenth of a short run.
    gc.set_threshold(500_000)
    status = run(arguments)
    gc.freeze()
    sys.exit(status)


def run(arguments: Sequence[str] | None = None) -> int:
    """The exit status: 0 done, 2 bad usage or input, 1 any other failure, 130 interrupted."""
    try:
        relsql.main(arguments, prog_name="relsql", standalone_mode=False)
        sys.stdout.flush()
    except click.ClickException as error:
        error.show()
        return 2
    except Error as error:
        return _fail(f"Error: {error}", 2)
    except (click.Abort, KeyboardInterrupt):
        return _fail("Interrupted.", 130)
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, MemoryError) as error:
        return _fail(f"Error: {str(error) or 'out of memory'}", 1)
    return 0


def _fail(message: str, status: int) -> int:
    click.echo(message, err=True)
    return status
