"""Project the rows onto a plane for plotting: the first two principal components of the centres."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from relsql.report.sample import Sample

_DOTS = 6_000  # enough to show a cluster's shape; more would only cover each other
_EXTRA_ROWS = 500  # enough to find the rows' main directions where the centres give none, as when k < 3
_EXTRA_ROWS_SCALE = 0.1  # small, so that those rows hardly turn a direction that the centres do give
_NO_SPREAD = 1e-7  # relative to the first direction's spread; anything less is rounding error
_NO_TURN = 1e-12  # rows of length 1 that lie closer together differ only by rounding error
_MOST_LEADING = 3  # as many features as fit in an axis's caption
_LEAST_LEADING = 0.3  # of the largest coefficient; a feature with less says little about the axis


@dataclass(frozen=True)
class ProjectionAxis:
    """One axis of the plot, described for its caption."""

    share: float
    """The share of the rows' variance that lies along this axis."""
    leading: list[tuple[str, float]]
    """The names and coefficients of the features that contribute most to this axis."""


@dataclass(frozen=True)
class Projection:
    """The plot's contents: the positions of `dots` (distinct sampled rows) and `centres` along the axes."""

    axes: list[ProjectionAxis]
    """Two axes, or fewer if the rows vary in fewer directions."""
    dots: np.ndarray
    counts: np.ndarray
    """How often each dot's row was drawn in the resampling, which is in proportion to its weight."""
    clusters: np.ndarray
    centres: np.ndarray


def project(sample: Sample, rng: np.random.Generator) -> Projection:
    """Resample the rows by weight, and project them onto the plane that best separates the centres."""
    # Evenly spaced draws miss no row of a small join, and shuffling keeps any cluster from lying on top.
    ticks = (rng.permutation(_DOTS) + rng.random()) / _DOTS
    drawn = np.searchsorted(sample.shares.cumsum()[:-1], ticks)
    first_row = next(_scaled(sample, drawn[:1]))[0]
    origin = first_row + sum((rows - first_row).sum(axis=0) for rows in _scaled(sample, drawn)) / _DOTS
    variance = sum(float(((rows - origin) ** 2).sum()) for rows in _scaled(sample, drawn)) / _DOTS
    centres = sample.scaled_centres - origin
    sizes = np.bincount(sample.clusters, sample.shares, len(centres))
    directions = np.empty((0, len(origin)))
    if variance > (_NO_TURN**2 if sample.model.distance == "cosine" else 0):
        extra_rows = next(_scaled(sample, drawn[:_EXTRA_ROWS])) - origin
        directions = _directions(centres * np.sqrt(sizes)[:, None], extra_rows)
    positions = np.vstack([(rows - origin) @ directions.T for rows in _scaled(sample, drawn)])
    shares, features = positions.var(axis=0) / variance, sample.model.features
    axes = [_axis(each, share, features) for each, share in zip(directions, shares, strict=True)]
    _, first, counts = np.unique(drawn, return_index=True, return_counts=True)
    first, counts = np.sort(first), counts[first.argsort()]  # back into the shuffled order
    dots, clusters = positions[first], sample.clusters[drawn[first]]
    return Projection(axes, dots, counts, clusters, centres @ directions.T)


def _scaled(sample: Sample, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the scaled coordinates of some rows, a few at a time, since there may be thousands in each."""
    for start in range(0, len(rows), _EXTRA_ROWS):
        yield sample.scaled(sample.points.dense(rows[start : start + _EXTRA_ROWS]))


def _directions(centres: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return up to two orthogonal unit vectors along which the weighted `centres` vary most.

    Fewer than three centres do not define a plane, so some lightly weighted `rows` are added to decide the
    rest.
    """
    extra_rows = rows * _EXTRA_ROWS_SCALE / np.sqrt(_EXTRA_ROWS)
    _, spread, directions = np.linalg.svd(np.vstack([centres, extra_rows]), full_matrices=False)
    directions = directions[spread > _NO_SPREAD * spread[0]][:2]
    # A singular vector's sign is arbitrary, so each is turned to make its largest coefficient positive.
    largest = directions[np.arange(len(directions)), abs(directions).argmax(axis=1)]
    return directions * np.sign(largest)[:, None]


def _axis(direction: np.ndarray, share: float, features: list[str]) -> ProjectionAxis:
    """Describe a direction by its share of the rows' variance and by its largest coefficients."""
    order = np.argsort(-abs(direction), kind="stable")[:_MOST_LEADING]
    cutoff = _LEAST_LEADING * direction.max()
    leading = [(features[j], float(direction[j])) for j in order if abs(direction[j]) > cutoff]
    return ProjectionAxis(float(share), leading)
