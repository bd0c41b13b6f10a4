"""Run and measure one contestant as a process of its own, from data files to centres.

A contestant is either relsql with certain flags, or a peer: another way to cluster a join.
"""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import sqlglot
from sqlglot import exp

from bench.peers import connect
from bench.results import Run, Stop
from bench.workloads import Workload

ROOT = Path(__file__).resolve().parent.parent
PEERS = ("export", "faiss", "shortcut", "floor")
RELSQL_FLAGS = {
    "relsql": (),
    "relsql-balls": ("--weighting", "balls", "--no-refine"),
    "relsql-k100": (),
    "relsql-k2..12": (),
    "relsql-1GB": ("--memory-limit", "1GB"),
    "relsql-traced": (),
}
OTHER_K = {"relsql-k100": "100", "relsql-k2..12": "2..12"}  # No peer has these k, so costs are not scored.

# A peer that fetches the join holds it twice for a moment: as columns, and as a matrix.
BYTES_PER_VALUE = {"export": 2 * 8, "faiss": 2 * 4}
# Several times the join rows that DuckDB enumerates in a second on a small machine, so that only a peer
# with no chance of finishing is skipped.
ROWS_PER_SECOND = 1e9


@dataclass(frozen=True)
class Caps:
    seconds: float = 300
    gigabytes: float = 12


def hopeless(contestant: str, workload: Workload, rows: int, caps: Caps) -> Stop | None:
    """Give the reason not to start a peer that plainly cannot finish under the caps, or else None."""
    if contestant in BYTES_PER_VALUE:
        features = len(sqlglot.parse_one(workload.query, read="duckdb").selects)
        gigabytes = rows * features * BYTES_PER_VALUE[contestant] / 1e9
        if gigabytes > caps.gigabytes:
            return Stop(f"not started: needs {gigabytes:,.0f} GB")
    if contestant == "shortcut" and rows > ROWS_PER_SECOND * caps.seconds:
        return Stop("not started: too many rows to enumerate")
    return None


def measure(contestant: str, workload: Workload, seed: int, caps: Caps) -> Run | Stop:
    return run_command(_command(contestant, workload, seed), seed, caps)


def run_command(command: list[str], seed: int, caps: Caps) -> Run | Stop:
    """Time a command that prints its result as JSON, and stop it at either cap."""
    launcher = [sys.executable, "-m", "bench.launch", str(caps.seconds), str(caps.gigabytes * 1e9)]
    command = launcher + command
    outcome = json.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
    if outcome["exceeded"] == "time":
        return Stop(f"stopped at {caps.seconds:g} s", caps.seconds)
    if outcome["exceeded"] == "memory":
        return Stop(f"stopped at {caps.gigabytes:g} GB")
    if outcome["status"]:
        print(outcome["stderr"], file=sys.stderr)
        return Stop(f"failed with status {outcome['status']}")
    printed = json.loads(outcome["stdout"])
    claims = {key: printed.get(key) for key in ("centers", "inertia", "join_rows", "python_peak_bytes")}
    return Run(seed, outcome["seconds"], outcome["peak_bytes"], **claims)


def warm_imports() -> None:
    """Load the peers' libraries into the file cache, so that no timed run has to read them from disk."""
    subprocess.run([sys.executable, "-c", "import sklearn.cluster, faiss"], check=True)


def _command(contestant: str, workload: Workload, seed: int) -> list[str]:
    source, k = str(workload.source), OTHER_K.get(contestant, str(workload.k))
    if contestant in PEERS:
        query = floor_query(workload) if contestant == "floor" else workload.query
        return [sys.executable, "-m", "bench.peers", contestant, source, query, k, workload.scale, str(seed)]
    module = "bench.traced" if contestant == "relsql-traced" else "relsql"
    scale = () if workload.scale == "standard" else ("--scale", workload.scale)
    options = ["-k", k, "--format", "json", "--seed", str(seed), *scale, *RELSQL_FLAGS[contestant]]
    return [sys.executable, "-m", module, "cluster", source, f"--query={workload.query}", *options]


def floor_query(workload: Workload) -> str:
    """Write the SQL of the `floor` peer, which shows how long merely reading a workload's data takes.

    It scans each table once and sums the columns that the workload's query uses. For text it sums the
    lengths.
    """
    select = sqlglot.parse_one(workload.query, read="duckdb")
    keys = {("", key.name) for join in select.find_all(exp.Join) for key in join.args.get("using") or ()}
    used = keys | {(column.table, column.name) for column in select.find_all(exp.Column)}
    scans = []
    with connect(workload.source) as connection:
        for table in select.find_all(exp.Table):
            sums = [
                f'sum(strlen("{name}"))' if sql_type == "VARCHAR" else f'sum("{name}")'
                for name, sql_type, *_ in connection.execute(f'DESCRIBE "{table.name}"').fetchall()
                if {("", name), (table.alias_or_name, name)} & used
            ]
            scans.append(f'SELECT [{", ".join(sums)}]::DOUBLE[] FROM "{table.name}"')
    return "\nUNION ALL ".join(scans)
