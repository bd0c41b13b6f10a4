"""Set up the process that runs a command: its text encoding, its standard output and its signals."""

import codecs
import os
import signal
import sys

_UTF8_MODE = ["-X", "utf8"]
# The signals by which a closed terminal, a scheduler or a resource limit ends a process. Windows has few.
_ENDING_SIGNALS = ("SIGHUP", "SIGQUIT", "SIGTERM", "SIGALRM", "SIGUSR1", "SIGUSR2", "SIGXCPU")


def restart_if_ascii() -> None:
    """Start the program again in Python's UTF-8 mode, if the locale has nothing but ASCII.

    In such a locale Python cannot pass an accented letter in a query or a file's name on to DuckDB.
    """
    is_program = os.path.isfile(sys.argv[0])  # code from `python -c` or standard input must not run twice
    if is_program and _is_ascii(sys.getfilesystemencoding()) and sys.orig_argv[1:3] != _UTF8_MODE:
        os.execv(sys.executable, [sys.executable, *_UTF8_MODE, *sys.orig_argv[1:]])


def buffer_output() -> None:
    """Reopen standard output with a buffer, and in UTF-8 if its encoding is ASCII.

    Without a buffer, as under PYTHONUNBUFFERED, Python does not notice a write that a full disk cut short.
    """
    stream = sys.__stdout__
    if stream is None:  # the caller closed it
        sys.stdout = open(os.devnull, "w", encoding="utf-8")  # noqa: SIM115
    elif sys.stdout is stream:
        stream.flush()
        encoding = "utf-8" if _is_ascii(stream.encoding) else stream.encoding
        sys.stdout = open(stream.fileno(), "w", encoding=encoding, errors=stream.errors, closefd=False)  # noqa: SIM115


def discard_unwritable_output() -> None:
    """Drop buffered output that cannot be written. Python would otherwise fail on it again as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def unwind_on_signals() -> None:
    """Make the signals that end a process unwind it as Ctrl-C does, so that no temporary file is left.

    A signal that the caller ignores, as `nohup` ignores SIGHUP, stays ignored.
    """
    numbers = [getattr(signal, name) for name in _ENDING_SIGNALS if hasattr(signal, name)]
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]

    def unwind(received: int, _: object) -> None:
        for number in numbers:  # a closing terminal sends SIGHUP twice, which would cut the clean-up short
            signal.signal(number, lambda *_: None)
        sys.exit(128 + received)

    for number in numbers:
        signal.signal(number, unwind)


def _is_ascii(encoding: str) -> bool:
    return codecs.lookup(encoding).name == "ascii"
