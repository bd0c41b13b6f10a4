"""Compare each centre with the mean of all rows, to say what sets its cluster apart."""

from dataclasses import dataclass

import numpy as np

from relsql.model.model import Input, Model
from relsql.report import words
from relsql.report.sample import Sample

_MOST_TRAITS = 3  # as many as fit on a cluster's line of the summary table
_LEAST_TRAIT_GAP = 0.3  # in standard deviations; a smaller difference hardly describes a cluster
_CATEGORY_DEVIATION = 0.5  # the most that a 0/1 value can have; its true deviation would magnify a rare one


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
    name: str
    overall: str
    centres: list[Contrast]


def compare_inputs(model: Model, sample: Sample) -> list[Comparison]:
    """Compare every input across the centres. The inputs on which some centre differs most come first."""
    comparisons = []
    for position, (each, span) in enumerate(model.spans()):
        mean, deviation = sample.mean[span], sample.deviation[span.start]
        centres = [_contrast(each, centre, mean, deviation) for centre in model.centers[:, span]]
        comparisons.append(Comparison(position, each.name, words.average(each, mean, deviation), centres))
    return sorted(comparisons, key=lambda comparison: -max(abs(each.gap) for each in comparison.centres))


def traits(comparisons: list[Comparison], cluster: int) -> list[Contrast]:
    """Return the few inputs on which a cluster's centre differs most from the mean, largest gap first."""
    contrasts = [comparison.centres[cluster] for comparison in comparisons]
    contrasts.sort(key=lambda each: -abs(each.gap))
    return [each for each in contrasts[:_MOST_TRAITS] if abs(each.gap) >= _LEAST_TRAIT_GAP]


def _contrast(each: Input, centre: np.ndarray, mean: np.ndarray, deviation: float) -> Contrast:
    """Contrast one input at one centre. A text input is shown by its most over-represented category."""
    if each.categories:
        top = int((centre - mean).argmax())
        value = f"{words.category(each.categories[top])} {centre[top]:.0%}"
        gap = float(centre[top] - mean[top]) / _CATEGORY_DEVIATION
        return Contrast(each.name, value, f"{mean[top]:.0%}", gap)
    gap = float((centre[0] - mean[0]) / deviation) if deviation else 0.0
    value, overall = words.average(each, centre, deviation), words.average(each, mean, deviation)
    return Contrast(each.name, value, overall, gap)
