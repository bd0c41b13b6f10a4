"""Local search that moves centres across the data, which Lloyd's steps cannot do.

Lloyd's algorithm leaves two centres in one cluster while a third lies across two others, and with many
clusters every restart has some such fault. A *move* mends several at once, in the manner of Fritzke's
breathing k-means: it splits the clusters that gain most, lets the centres settle, and drops as many of those
that are missed least.
"""

import math

import numpy as np

from relsql.clustering.solving.lloyd import Optimum, cluster_means, lloyd
from relsql.clustering.solving.packed import PackedPoints

_FIRST_SHARE_MOVED = 0.1  # of the centres; k-means++ misplaces about this many
_FEWEST_MOVED_AT_FIRST = 4  # among few centres, a better optimum often differs in several at once
_SHRINK = 0.6  # after a move that fails, the next takes this share of its centres
_FEWEST_MOVED = 0.3  # rounded up, so the search ends after two or three failures with a single centre
_TOLERANCE = 1e-3  # Lloyd's steps stop at this gain, which is enough to judge a move
_LEAST_GAIN = 2e-4  # a move that gains less than this share of the cost has only fitted the sample's noise
_MOST_ASSIGNMENTS = 6_000_000  # points × steps: the rest of a fit makes about as many at k = 100
_MOST_CENTRE_STEPS = 100_000  # k × steps, which keeps thousands of clusters to a few moves
_SPLITTING_STEPS = 3  # of 2-means within each cluster: enough to find two halves that are apart
_HEIR_SHARE = 0.2  # a centre that inherits this share of a dropped cluster's weight is needed in its place


def search(packed: PackedPoints, best: Optimum, rng: np.random.Generator, *, spherical: bool) -> Optimum:
    """Move centres for as long as that lowers the cost. The result is `best` itself if no move does."""
    k = len(best.centres)
    moved = max(min(_FEWEST_MOVED_AT_FIRST, k / 2), _FIRST_SHARE_MOVED * k)
    moved = min(moved, len(packed.points) - k)  # there is no use for more centres than points
    steps_left = min(_MOST_ASSIGNMENTS / len(packed.points), _MOST_CENTRE_STEPS / k)
    while moved >= _FEWEST_MOVED and steps_left > 0 and best.cost > 0:
        more = _split(packed, best.centres, math.ceil(moved), rng)
        if len(more) == k:
            break
        (grown,) = lloyd(packed, more[None], _TOLERANCE, spherical=spherical)
        (tried,) = lloyd(packed, _drop(packed, grown.centres, k)[None], _TOLERANCE, spherical=spherical)
        steps_left -= _SPLITTING_STEPS + grown.steps + tried.steps
        if tried.cost < (1 - _LEAST_GAIN) * best.cost:
            best = tried
        else:
            moved *= _SHRINK
    return best


def _split(packed: PackedPoints, centres: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Replace by two centres each of up to `count` whose clusters gain most from that.

    The gains come from 2-means in all clusters at once. It starts from a cluster's centre and from halfway to
    one of its points, drawn by cost, so that a few far points can become a half of their own.
    """
    points, weights, k = packed.points, packed.weights, len(centres)
    labels = packed.assign(centres[None])[0][0].astype(np.intp)
    distances = points.distances(centres, labels)
    drawn = _draw_from_each(labels, weights * distances, k, rng)
    halves = np.vstack([centres, (centres + points.dense(drawn)) / 2])
    first, second = distances, points.distances(halves[k:], labels)
    for _ in range(_SPLITTING_STEPS):
        halves = cluster_means(points, weights, labels + k * (second < first), halves)
        first, second = points.distances(halves[:k], labels), points.distances(halves[k:], labels)
    gains = np.bincount(labels, weights * (distances - np.minimum(first, second)), k)
    chosen = np.argsort(-gains, kind="stable")[: min(count, np.count_nonzero(gains > 0))]
    return np.vstack([np.delete(centres, chosen, axis=0), halves[chosen], halves[k + chosen]])


def _draw_from_each(labels: np.ndarray, chances: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Draw one point of each cluster by `chances`: the first to finish in a race of exponential clocks.

    >>> _draw_from_each(np.array([0, 1, 0]), np.array([0.0, 2, 5]), 2, np.random.default_rng(0)).tolist()
    [2, 1]
    """
    speeds, fastest, drawn = chances / rng.exponential(size=len(labels)), np.zeros(k), np.zeros(k, np.intp)
    np.maximum.at(fastest, labels, speeds)
    winners = np.flatnonzero(speeds == fastest[labels])
    drawn[labels[winners]] = winners
    return drawn


def _drop(packed: PackedPoints, centres: np.ndarray, k: int) -> np.ndarray:
    """Keep k centres, dropping those whose points lose least by going to their second nearest.

    Two centres that share a cluster each look needless, so the heirs of a dropped centre are kept.
    """
    (nearest, second), distances = packed.two_nearest(centres)
    losses = np.bincount(nearest, packed.weights * (distances[1] - distances[0]), len(centres))
    kept, is_heir = np.ones(len(centres), dtype=bool), np.zeros(len(centres), dtype=bool)
    for _ in range(len(centres) - k):
        dropped = np.lexsort([losses, is_heir, ~kept])[0]
        members = np.flatnonzero(nearest == dropped)
        inherited = np.bincount(second[members], packed.weights[members], len(centres))
        is_heir |= inherited > _HEIR_SHARE * inherited.sum()
        kept[dropped] = False
    return centres[kept]
