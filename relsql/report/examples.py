"""Choose example rows for the report: each cluster's most typical rows, and the join's most outlying ones."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from relsql.api.outliers.inputs import OutlyingInputs
from relsql.model.model import Model
from relsql.report import words
from relsql.report.sample import Sample

_ROWS_PER_TABLE = 10  # keeps a table short; with more clusters than this, each still gets one typical row
OUTLIERS_SOUGHT = 5 * _ROWS_PER_TABLE  # since rows of equal values are shown once
_ROUNDING_ERROR = 1e-7  # a row no farther than this from its centre lies on it, and is no outlier


@dataclass(frozen=True)
class Example:
    """One example row: its cluster, its distance from that centre, and its inputs formatted for the page."""

    cluster: int
    distance: float
    values: list[str]
    most_unusual: int
    """The index of the input that adds most to the distance."""
    ids: Sequence[str] = ()


def typical(sample: Sample) -> list[Example]:
    """Return the distinct sampled rows that are nearest to each centre, in order of cluster."""
    k, order = len(sample.model.centers), np.argsort(sample.distances, kind="stable")
    clusters, examples = sample.clusters[order], []
    for cluster in range(k):
        rows = order[clusters == cluster].tolist()
        keys = (sample.points.dense(row).tobytes() for row in rows)
        for row in (rows[index] for index in islice(_firsts(keys), max(1, _ROWS_PER_TABLE // k))):
            examples.append(_example(sample, sample.points.dense(row), cluster, sample.distances[row]))
    return examples


def outlying(sample: Sample, found: OutlyingInputs) -> list[Example]:
    """Return the distinct rows that are farthest from their centres, the farthest first."""
    points = _points(sample.model, found.inputs)
    ids = [[words.category(each[row]) for each in found.ids.values()] for row in range(len(points))]
    keys = ((point.tobytes(), *names) for point, names in zip(points, ids, strict=True))
    return [
        _example(sample, points[row], found.clusters[row], found.distances[row], ids[row])
        for row in islice(_firsts(keys), _ROWS_PER_TABLE)
        if found.distances[row] > _ROUNDING_ERROR
    ]


def _firsts(keys: Iterable[object]) -> Iterator[int]:
    """Yield the index of each key that repeats no earlier one."""
    seen = set()
    for index, key in enumerate(keys):
        if key not in seen:
            seen.add(key)
            yield index


def _points(model: Model, columns: Sequence[np.ndarray]) -> np.ndarray:
    """Convert a column of numbers or codes for each input to coordinates, and fill in missing numbers."""
    blocks = []
    for each, column in zip(model.inputs, columns, strict=True):
        if each.categories:
            blocks.append(column[:, None] == np.arange(len(each.categories)))
        else:
            numbers = np.ma.filled(column, np.nan)
            blocks.append(np.where(np.isfinite(numbers), numbers, each.fill or 0.0)[:, None])
    return np.hstack(blocks, dtype=float)


def _example(
    sample: Sample, point: np.ndarray, cluster: int, distance: float, ids: Sequence[str] = ()
) -> Example:
    model, precision = sample.model, sample.precision(point)
    costs = (sample.scaled(point) - sample.scaled(model.centers[cluster])) ** 2
    values = [words.single(each, point[span], precision[span.start]) for each, span in model.spans()]
    costs_by_input = np.add.reduceat(costs, [span.start for _, span in model.spans()])
    return Example(int(cluster), float(distance), values, int(costs_by_input.argmax()), ids)
