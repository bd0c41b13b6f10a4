"""The rows, seen in the plane that holds most of the variance between clusters."""

from dataclasses import dataclass

import numpy as np

from relsql.model.model import Model
from relsql.report.sample import Sample

_DOTS = 6_000
_GUIDES = 500  # rows that choose the directions which the centres leave open, as when k < 3


@dataclass(frozen=True)
class Axis:
    share: float
    """Of the rows' variance."""
    leading: list[tuple[str, float]]
    """The features that it mostly follows, with their coefficients."""


@dataclass(frozen=True)
class Projection:
    axes: list[Axis]
    """Two, or as many as the rows vary in."""
    dots: np.ndarray
    counts: np.ndarray
    """How often each dot was drawn, in draws that follow the weights."""
    clusters: np.ndarray
    centres: np.ndarray


def project(model: Model, sample: Sample, rng: np.random.Generator) -> Projection:
    # Evenly spaced draws miss no row of a small join, and shuffling keeps any cluster from lying on top.
    ticks = (rng.permutation(_DOTS) + rng.random()) / _DOTS
    drawn = np.searchsorted(sample.shares.cumsum()[:-1], ticks)
    rows, centres = ((each - sample.mean) / model.std for each in (sample.points[drawn], model.centers))
    sizes = np.bincount(sample.clusters, sample.shares, len(centres))
    directions = _directions(centres * np.sqrt(sizes)[:, None], rows)
    axes = [_axis(direction, rows, model.features) for direction in directions]
    _, first, counts = np.unique(drawn, return_index=True, return_counts=True)
    first, counts = np.sort(first), counts[first.argsort()]
    dots, clusters = rows[first] @ directions.T, sample.clusters[drawn[first]]
    return Projection(axes, dots, counts, clusters, centres @ directions.T)


def _directions(centres: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if not np.ptp(rows, axis=0).any():
        return np.empty((0, rows.shape[1]))
    guides = rows[:_GUIDES] * 0.1 / np.sqrt(_GUIDES)
    _, spread, directions = np.linalg.svd(np.vstack([centres, guides]), False)
    directions = directions[spread > 1e-7 * spread[0]][:2]
    largest = directions[np.arange(len(directions)), abs(directions).argmax(axis=1)]
    return directions * np.sign(largest)[:, None]


def _axis(direction: np.ndarray, rows: np.ndarray, features: list[str]) -> Axis:
    order = np.argsort(-abs(direction), kind="stable")[:3]
    leading = [(features[j], float(direction[j])) for j in order if abs(direction[j]) > 0.3 * direction.max()]
    return Axis(float((rows @ direction).var() / rows.var(axis=0).sum()), leading)
