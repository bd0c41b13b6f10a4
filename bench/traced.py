"""Run relsql's command line under tracemalloc, which sees Python's and numpy's memory but not the engine's.

The command's JSON output gains `python_peak_bytes`. Tracing is slow, so the time of such a run means nothing.
"""

import io
import json
import tracemalloc
from contextlib import redirect_stdout

from relsql.cli import main as relsql_main


def main() -> None:
    tracemalloc.start()
    try:
        with redirect_stdout(io.StringIO()) as printed:
            relsql_main()
    except SystemExit as stop:
        if stop.code:
            raise
    _, peak = tracemalloc.get_traced_memory()
    print(json.dumps({**json.loads(printed.getvalue()), "python_peak_bytes": peak}))


if __name__ == "__main__":
    main()
