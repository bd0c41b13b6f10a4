"""Each cluster's most typical rows, and its most outlying ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from relsql.model.model import Model
from relsql.report import words
from relsql.report.sample import Sample


@dataclass(frozen=True)
class Example:
    cluster: int
    distance: float
    values: list[str]
    oddest: int
    """The place of the input that adds most to the distance."""


def typical(model: Model, sample: Sample) -> list[Example]:
    return _first_of_each(model, sample, np.argsort(sample.distances, kind="stable"))


def outlying(model: Model, sample: Sample) -> list[Example]:
    found = _first_of_each(model, sample, np.argsort(-sample.distances, kind="stable"))
    # A row on its centre is off it by rounding alone.
    return sorted((each for each in found if each.distance > 1e-9), key=lambda each: -each.distance)


def _first_of_each(model: Model, sample: Sample, order: np.ndarray) -> list[Example]:
    k, clusters = len(model.centers), sample.clusters[order]
    return [
        _example(model, sample, row)
        for cluster in range(k)
        for row in islice(_distinct(sample, order[clusters == cluster].tolist()), max(1, 10 // k))
    ]


def _distinct(sample: Sample, rows: Sequence[int]) -> Iterator[int]:
    seen = set()
    for row in rows:
        if (key := sample.points[row].tobytes()) not in seen:
            seen.add(key)
            yield row


def _example(model: Model, sample: Sample, row: int) -> Example:
    point, cluster = sample.points[row], int(sample.clusters[row])
    costs = ((point - model.centers[cluster]) / model.std) ** 2
    values = [words.single(each, point[span], sample.deviation[span.start]) for each, span in model.spans()]
    oddest = np.add.reduceat(costs, [span.start for _, span in model.spans()]).argmax()
    return Example(cluster, float(sample.distances[row]), values, int(oddest))
