"""The benchmark's measurements, saved as JSON so that one part can be run again without losing the rest."""

import json
import statistics
from dataclasses import asdict, dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Run:
    """One contestant's fit with one seed.

    `inertia` and `join_rows` are what the contestant reported. `cost` is the true cost of its centres,
    which the benchmark computes afterwards.
    """

    seed: int
    seconds: float
    peak_bytes: int | None = None
    python_peak_bytes: int | None = None
    centers: list[list[float]] | None = None
    inertia: float | None = None
    join_rows: int | None = None
    cost: float | None = None

    @property
    def inertia_error(self) -> float | None:
        return None if self.inertia is None or not self.cost else abs(self.inertia / self.cost - 1)


@dataclass(frozen=True)
class Stop:
    """Why a contestant has no result. After a time cap, `seconds` is a lower bound on its time."""

    reason: str
    seconds: float | None = None


@dataclass(frozen=True)
class Cell:
    """All the runs of one contestant on one workload, and the reason if it was stopped."""

    runs: tuple[Run, ...] = ()
    stop: Stop | None = None

    def values(self, measure: str) -> list[float]:
        """List one field of `Run` over the seeds. The list is empty if any seed failed or lacks the field."""
        values = [getattr(run, measure) for run in self.runs]
        return [] if self.stop or None in values else values

    def median(self, measure: str) -> float | None:
        values = self.values(measure)
        return statistics.median(values) if values else None


@dataclass(frozen=True)
class Facts:
    """A workload's true row count, how true costs on it are found, and its optimal cost if that is known."""

    rows: int
    cost_method: str | None
    optimum: float | None


@dataclass
class Results:
    path: Path
    setups: dict[str, str] = field(default_factory=dict)  # for each suite, the machine, versions and caps
    facts: dict[str, Facts] = field(default_factory=dict)
    cells: dict[str, dict[str, Cell]] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path) -> "Results":
        if not path.exists():
            return cls(path)
        saved = json.loads(path.read_text())
        facts = {name: Facts(**values) for name, values in saved["facts"].items()}
        cells = {name: {who: _cell(**row[who]) for who in row} for name, row in saved["cells"].items()}
        return cls(path, saved["setups"], facts, cells)

    def cell(self, workload: str, contestant: str) -> Cell:
        return self.cells.get(workload, {}).get(contestant, Cell())

    def record(self, workload: str, contestant: str, cell: Cell) -> None:
        """Store a contestant's runs and rewrite the file, so that an interruption loses one run at most."""
        self.cells.setdefault(workload, {})[contestant] = cell
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(".partial")
        draft.write_text(json.dumps({key: value for key, value in asdict(self).items() if key != "path"}))
        draft.replace(self.path)


def _cell(runs: list[dict], stop: dict | None) -> Cell:
    return Cell(tuple(Run(**run) for run in runs), Stop(**stop) if stop else None)
