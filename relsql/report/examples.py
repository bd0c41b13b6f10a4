"""Choose example rows for the report: each cluster's most typical rows, and its most outlying ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from relsql.model.model import Model
from relsql.report import words
from relsql.report.sample import Sample

_ROWS_PER_TABLE = 10  # keeps a table short; with more clusters than this, each still gets one row
_ROUNDING_ERROR = 1e-9  # a row no farther than this from its centre lies on it, and is no outlier


@dataclass(frozen=True)
class Example:
    """One example row: its cluster, its distance from that centre, and its inputs formatted for the page."""

    cluster: int
    distance: float
    values: list[str]
    most_unusual: int
    """The index of the input that adds most to the distance."""


def typical(model: Model, sample: Sample) -> list[Example]:
    """Return the sampled rows that are nearest to each centre, in order of cluster."""
    return _first_of_each(model, sample, np.argsort(sample.distances, kind="stable"))


def outlying(model: Model, sample: Sample) -> list[Example]:
    """Return each cluster's sampled rows that are farthest from its centre, the farthest of all first."""
    farthest = _first_of_each(model, sample, np.argsort(-sample.distances, kind="stable"))
    outliers = [each for each in farthest if each.distance > _ROUNDING_ERROR]
    return sorted(outliers, key=lambda each: -each.distance)


def _first_of_each(model: Model, sample: Sample, order: np.ndarray) -> list[Example]:
    """Return the first few distinct rows of each cluster, taking the sample's rows in the given `order`."""
    k, clusters = len(model.centers), sample.clusters[order]
    per_cluster = max(1, _ROWS_PER_TABLE // k)
    examples = []
    for cluster in range(k):
        rows = _distinct(sample, order[clusters == cluster].tolist())
        examples += [_example(model, sample, row) for row in islice(rows, per_cluster)]
    return examples


def _distinct(sample: Sample, rows: Sequence[int]) -> Iterator[int]:
    """Yield the indices in `rows`, skipping a row whose values repeat an earlier row's."""
    seen = set()
    for row in rows:
        if (key := sample.points.dense(row).tobytes()) not in seen:
            seen.add(key)
            yield row


def _example(model: Model, sample: Sample, row: int) -> Example:
    point, cluster = sample.points.dense(row), int(sample.clusters[row])
    costs = ((point - model.centers[cluster]) / model.std) ** 2
    values = [words.single(each, point[span], sample.deviation[span.start]) for each, span in model.spans()]
    costs_by_input = np.add.reduceat(costs, [span.start for _, span in model.spans()])
    return Example(cluster, float(sample.distances[row]), values, int(costs_by_input.argmax()))
