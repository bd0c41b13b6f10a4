"""Shake centres out of shallow local optima, by Lloyd's steps on small batches of points.

Where clusters touch, Lloyd's algorithm stalls on the chance lumps of its sample, some tenths of a percent
above the best cost. A batch has other lumps at every step, so the centres keep drifting. Their steps get
ever shorter, which lowers that noise as cooling does in simulated annealing.
"""

from collections.abc import Iterator

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.solving.lloyd import cluster_means, on_sphere
from relsql.clustering.solving.packed import PackedPoints

_BATCH_POINTS_PER_CLUSTER = 20  # the noise of fewer breaks a solution up, and that of more shakes too little
_FIRST_STEP, _LAST_STEP = 1.0, 0.15  # the share of the way to its batch's mean that a centre moves
_STEPS_PER_CLUSTER = 25  # more centres have more ways to be arranged
_MOST_ASSIGNMENTS = 3_000_000  # points × steps: about a third of a fit's time at k = 100
_MOST_VALUES = 48_000_000  # points × steps × features, which bounds that time for wide points
_FEWEST_STEPS = 400  # fewer would cool too quickly to gain much
_AVERAGED_SHARE = 0.1  # of the steps: the mean of these last ones has hardly any noise left


def anneal(
    sample: Weighted,
    sensitivity: np.ndarray,
    centres: np.ndarray,
    cost: float,
    rng: np.random.Generator,
    *,
    spherical: bool,
) -> np.ndarray | None:
    """Anneal centres whose mean cost is about `cost`. The result may be worse, so it must be judged.

    Returns None if there are too few centres to need it, or too many centres or features to afford it.
    `sensitivity` is how much each point matters to the cost, in any unit.
    """
    size = _BATCH_POINTS_PER_CLUSTER * len(centres)
    assignments = min(_MOST_ASSIGNMENTS, _MOST_VALUES // sample.points.layout.features)
    steps = min(_STEPS_PER_CLUSTER * len(centres), assignments // size)
    if steps < _FEWEST_STEPS:
        return None
    batches = [
        PackedPoints(batch.points, batch.weights, centres, cost)
        for batch in _batches(sample, sensitivity, size, rng)
    ]
    averaged, start, total = round(_AVERAGED_SHARE * steps), centres, np.zeros(centres.shape)
    for step, length in enumerate(np.geomspace(_FIRST_STEP, _LAST_STEP, steps)):
        batch = batches[step % len(batches)]
        means = cluster_means(batch.points, batch.weights, batch.assign(centres[None])[0][0], centres)
        centres = centres + length * (means - centres)
        if spherical:
            centres = on_sphere(centres, start)
        if step >= steps - averaged:
            total += centres - start
    centres = start + total / averaged
    return on_sphere(centres, start) if spherical else centres


def _batches(
    sample: Weighted, sensitivity: np.ndarray, size: int, rng: np.random.Generator
) -> Iterator[Weighted]:
    """Deal all points into batches of about `size`.

    A sensitive point is first cut into lighter copies. Otherwise a far row would drag a centre away in one
    batch, and a rare cluster would be absent from the others.
    """
    copies = np.maximum(1, (sensitivity / sensitivity.mean()).astype(np.intp))
    dealt = rng.permutation(np.arange(len(sample)).repeat(copies))
    for rows in np.array_split(dealt, len(dealt) // size):
        yield Weighted(sample.points[rows], sample.weights[rows] / copies[rows])
