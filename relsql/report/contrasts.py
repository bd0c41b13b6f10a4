"""What sets each centre apart from the mean of all rows."""

from dataclasses import dataclass

import numpy as np

from relsql.model.model import Input, Model
from relsql.report import words
from relsql.report.sample import Sample

_NOTABLE, _TRAITS = 0.3, 3


@dataclass(frozen=True)
class Contrast:
    """One input, at one centre."""

    name: str
    value: str
    usual: str
    gap: float
    """In deviations of all rows. A category's deviation counts as ½, so that a rare one is not magnified."""


@dataclass(frozen=True)
class Profile:
    """One input, at every centre."""

    place: int
    name: str
    usual: str
    centres: list[Contrast]


def profiles(model: Model, sample: Sample) -> list[Profile]:
    """The inputs that most set some centre apart come first."""
    found = []
    for place, (each, span) in enumerate(model.spans()):
        mean, deviation = sample.mean[span], sample.deviation[span.start]
        centres = [_contrast(each, centre, mean, deviation) for centre in model.centers[:, span]]
        found.append(Profile(place, each.name, words.average(each, mean, deviation), centres))
    return sorted(found, key=lambda profile: -max(abs(each.gap) for each in profile.centres))


def traits(found: list[Profile], cluster: int) -> list[Contrast]:
    ranked = sorted((profile.centres[cluster] for profile in found), key=lambda each: -abs(each.gap))
    return [each for each in ranked[:_TRAITS] if abs(each.gap) >= _NOTABLE]


def _contrast(each: Input, centre: np.ndarray, mean: np.ndarray, deviation: float) -> Contrast:
    if each.categories:
        most = int((centre - mean).argmax())
        value = f"{words.category(each.categories[most])} {centre[most]:.0%}"
        return Contrast(each.name, value, f"{mean[most]:.0%}", 2 * float(centre[most] - mean[most]))
    gap = float((centre[0] - mean[0]) / deviation) if deviation else 0.0
    value, usual = (words.average(each, values, deviation) for values in (centre, mean))
    return Contrast(each.name, value, usual, gap)
