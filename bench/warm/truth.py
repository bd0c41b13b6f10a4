"""A workload's exact count and scaling, and a sample on which every contestant's centres are costed."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bench import datasets
from bench.peers import connect
from bench.truth import BLOCK
from bench.warm.data import checksum
from bench.warm.rows import Centers, Rows, Workload

# All contestants are costed on one sample, so most of its error cancels in a ratio of costs.
SAMPLE_ROWS = 2_000_000


@dataclass(frozen=True)
class Truth:
    """The rows, mass and deviations of a whole join, and the file of a Bernoulli sample of its rows."""

    workload: Workload
    sample_file: Path
    rows: int
    mass: float
    std: dict[str, float]

    @classmethod
    def of(cls, workload: Workload) -> "Truth":
        """Read a workload's truth from the data folder. The first call runs the join twice to compute it."""
        name = f"truth-{checksum(workload.source.name, workload.sql(), SAMPLE_ROWS)}"
        folder = datasets.built(name, lambda draft: _write(workload, draft))
        return cls(workload, folder / "sample.parquet", **json.loads((folder / "exact.json").read_text()))

    def cost(self, centers: Centers) -> float:
        """Estimate the weighted sum of squared distances to the nearest centre, under the exact scaling."""
        sample = self._sample
        scaled = np.array([centers[name] / std for name, std in self.std.items()]).T
        absent = np.zeros(len(scaled))
        shares = [np.array([centers.get(name, absent) for name in names]) for _, names in sample.categories]
        # A row has a 1 in each text column's coordinates, so that column adds ‖c‖² + 1 − 2·c[category].
        share_norms = sum(values**2 for name, values in centers.items() if name not in self.std)
        total = 0.0
        for start in range(0, len(sample.weights), BLOCK):
            block = slice(start, start + BLOCK)
            x = np.array([sample.numbers[name][block] / std for name, std in self.std.items()]).T
            distances = (scaled**2).sum(axis=1) + share_norms - 2 * x @ scaled.T
            for (codes, _), share in zip(sample.categories, shares, strict=True):
                distances += 1 - 2 * share[codes[block]]
            total += (distances.min(axis=1) + (x**2).sum(axis=1)) @ sample.weights[block]
        return float(total * self.mass / sample.weights.sum())

    @cached_property
    def _sample(self) -> Rows:
        path = str(self.sample_file).replace("'", "''")
        return self.workload.fetch(f"FROM read_parquet('{path}')")


def _write(workload: Workload, folder: Path) -> None:
    numbers, _ = workload.columns
    weight = "weight" if workload.weight or workload.per else "1"
    moments = ", ".join(f"sum({weight} * {name}), sum({weight} * {name} * {name})" for name in numbers)
    with connect(workload.source) as connection:
        totals = connection.execute(f"SELECT count(*), sum({weight}), {moments} FROM ({workload.sql()})")
        rows, mass, *sums = totals.fetchall()[0]
        clause = f"USING SAMPLE {min(100, 100 * SAMPLE_ROWS / rows):.8f}% (bernoulli)"
        connection.sql(workload.sql(sample=clause)).write_parquet(str(folder / "sample.parquet"))
    mean, mean_square = np.reshape(sums, (-1, 2)).T / mass
    std = dict(zip(numbers, np.sqrt(mean_square - mean**2).tolist(), strict=True))
    (folder / "exact.json").write_text(json.dumps({"rows": rows, "mass": mass, "std": std}))
