"""Compare each centre with the mean of all rows, to say what sets its cluster apart."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from relsql.model.model import Input, from_logs
from relsql.report import words
from relsql.report.sample import Sample, Spread

_MOST_TRAITS = 3  # as many as fit on a cluster's line of the summary table
_LEAST_TRAIT_GAP = 0.3  # in standard deviations; a smaller difference hardly describes a cluster
_CATEGORY_DEVIATION = 0.5  # the most that a 0/1 value can have; its true deviation would magnify a rare one
_ROUNDING_ERROR = 1e-12  # a coordinate of rows of length 1 that varies by less is constant


@dataclass(frozen=True)
class Contrast:
    """The value of one input at one centre, beside its `overall` mean, both formatted for the page."""

    name: str
    value: str
    overall: str
    gap: float
    """The centre's value less the mean of all rows, in standard deviations."""


@dataclass(frozen=True)
class Comparison:
    """One input's contrasts at all centres: a row of the page's table of centres."""

    position: int
    """The input's index in `Model.inputs`."""
    input: Input
    overall: str
    centres: list[Contrast]


def compare_inputs(sample: Sample) -> list[Comparison]:
    """Compare every input across the centres. The inputs on which some centre differs most come first.

    A logged number is compared as its logarithm. Under the cosine distance, a number is compared as the
    coordinate of a row of length 1.
    """
    model, cosine = sample.model, sample.model.distance == "cosine"
    centres, spread = _of_directions(sample) if cosine else (model.logged_centers, sample.spread)
    comparisons = []
    for position, (each, span) in enumerate(model.spans()):
        shown = Input(each.name, "number") if cosine and not each.categories else each
        mean, deviation = spread.mean[span], spread.deviation[span.start]
        contrasts = [_contrast(shown, centre, mean, deviation) for centre in centres[:, span]]
        comparisons.append(Comparison(position, each, _average(shown, mean, deviation), contrasts))
    return sorted(comparisons, key=lambda comparison: -max(abs(each.gap) for each in comparison.centres))


def most_telling(comparisons: Sequence[Comparison], most: int, elements: int) -> list[Comparison]:
    """Return `most` of the comparisons, in their order, with at most so many `elements` of any array.

    Every column gets its first before any gets its second, so that a long array crowds out no other column.
    """
    seen: Counter[str] = Counter()
    turns = []
    for index, each in enumerate(comparisons):
        seen[each.input.column] += 1
        if seen[each.input.column] <= elements:
            turns.append((seen[each.input.column], index))
    return [comparisons[index] for index in sorted(index for _, index in sorted(turns)[:most])]


def traits(comparisons: Sequence[Comparison], cluster: int) -> list[Contrast]:
    """Return the few inputs on which a cluster's centre differs most from the mean, largest gap first."""
    telling = [each for each in comparisons if abs(each.centres[cluster].gap) >= _LEAST_TRAIT_GAP]
    telling.sort(key=lambda each: -abs(each.centres[cluster].gap))
    return [each.centres[cluster] for each in most_telling(telling, _MOST_TRAITS, _MOST_TRAITS)]


def _of_directions(sample: Sample) -> tuple[np.ndarray, Spread]:
    """Return each cluster's mean, and the spread of all rows, once every row is scaled to length 1.

    Categories stay shares of the rows.
    """
    model, layout, k = sample.model, sample.points.layout, len(sample.model.centers)
    scaled = sample.logged.scaled(1 / model.std)
    lengths = np.sqrt(scaled.distances(np.zeros(layout.width)))
    spread = Spread.of(replace(sample.points, numbers=scaled.numbers / lengths), sample.shares)
    categories = sample.points.code_totals(sample.shares_of_cluster, sample.clusters, k)
    means = layout.expand(sample.scaled_centres[:, layout.numeric], categories)
    return means, replace(spread, deviation=spread.deviation * (spread.deviation > _ROUNDING_ERROR))


def _contrast(each: Input, centre: np.ndarray, mean: np.ndarray, deviation: float) -> Contrast:
    """Contrast one input at one centre. A text input is shown by its most over-represented category."""
    if each.categories:
        top = int((centre - mean).argmax())
        value = f"{words.category(each.categories[top])} {centre[top]:.0%}"
        gap = float(centre[top] - mean[top]) / _CATEGORY_DEVIATION
        return Contrast(each.name, value, f"{mean[top]:.0%}", gap)
    gap = float((centre[0] - mean[0]) / deviation) if deviation else 0.0
    return Contrast(each.name, _average(each, centre, deviation), _average(each, mean, deviation), gap)


def _average(each: Input, values: np.ndarray, deviation: float) -> str:
    """Format a mean in the user's units, given the mean and the deviation of any logarithm."""
    if each.log:
        values = from_logs([each], values)
        deviation *= 1 + abs(values[0])
    return words.average(each, values, deviation)
