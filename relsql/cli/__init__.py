"""The command line. Each command is a thin call of the Python API."""

import gc
import io
import os
import shlex
import sys
from collections.abc import Sequence

import click

from relsql.cli import process, show
from relsql.cli.commands import relsql
from relsql.errors import DiskFullError, Error
from relsql.locations import without_passwords

# At Python's default, looking for garbage among freshly imported modules takes a tenth of a short run.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 500_000


def main(arguments: Sequence[str] | None = None) -> None:
    """Tune this process for a short run, run a command, and exit with the command's status."""
    # numpy's matrices are small here: BLAS threads would only spin, and take cores from the engine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if arguments is None:
        process.restart_if_ascii()
    process.buffer_output()
    process.unwind_on_signals()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    status = run(arguments)
    process.discard_unwritable_output()
    gc.freeze()  # skips the garbage collection at exit
    sys.exit(status)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0 done, 2 bad usage or input, 1 failed, 130 interrupted."""
    try:
        relsql.main(arguments, prog_name="relsql", standalone_mode=False)
        with show.printing():
            sys.stdout.flush()
    except click.ClickException as error:
        usage = io.StringIO()
        _reworded(error, sys.argv[1:] if arguments is None else arguments).show(usage)
        return _fail(usage.getvalue().removesuffix("\n"), 2)
    except Error as error:
        return _fail(f"Error: {error}", 1 if isinstance(error, DiskFullError) else 2)
    except (click.Abort, KeyboardInterrupt):
        return _fail("Interrupted.", 130)
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        return 1
    except (OSError, MemoryError) as error:
        return _fail(f"Error: {str(error) or 'out of memory'}", 1)
    return 0


def _reworded(error: click.ClickException, arguments: Sequence[str]) -> click.ClickException:
    """Reword click's complaint of extra arguments if they are like files, as a shell makes of a glob."""
    if not isinstance(error, click.UsageError) or "unexpected extra argument" not in error.message:
        return error
    extension = os.path.splitext(error.message.rstrip(")"))[1]
    files = [each for each in arguments if each.endswith(extension) and os.path.exists(each)]
    if len(files) < 2:
        return error
    levels = zip(*(each.removesuffix(extension).split(os.sep) for each in files), strict=False)
    parts = [os.path.commonprefix(each) + "*" * (len(set(each)) > 1) for each in levels]  # noqa: RUF071
    return click.UsageError(
        f"Several sources were given, such as {files[0]} and {files[1]}. If the shell expanded a glob, quote "
        f"it, as in {shlex.quote(os.sep.join(parts) + extension)}. Add another table with --table NAME=PATH.",
        error.ctx,
    )


def _fail(message: str, status: int) -> int:
    click.echo(without_passwords(message), err=True)
    return status
