"""Squared distances between points and centres, accurate even far from the origin.

The usual formula ‖x‖² − 2x·c + ‖c‖² loses every digit for centres that lie 30 apart near 1e10.
"""

import numpy as np

from relsql.points import Points

_SCORES_PER_CHUNK = 2**15  # this many point-to-centre scores fit in the processor's cache
_FEWEST_POINTS_PER_CHUNK = 256  # with fewer, the overhead of each numpy call would dominate
_TIE_BREAK = 1e-13  # relative; more than a score's rounding error, so a tie always goes to the lower index
_DOUBTFUL = 1e-5  # a distance below this share of its centre's squared norm was ranked with five digits lost


def squared(vectors: np.ndarray) -> np.ndarray:
    """Return the squared length of each vector, taken along the last axis."""
    return np.einsum("...j,...j->...", vectors, vectors)


def nearest(points: Points, centres: np.ndarray, origin: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of each point's nearest centre, and the squared distance to that centre.

    A matrix product ranks the centres, in coordinates whose origin is `centres[origin]`. A point for which
    that may have lost too many digits is ranked again, with the origin moved to the centre just found for it.

    >>> nearest(Points.of(np.array([[1.0], [8.0]])), np.array([[0.0], [10.0]]))
    (array([0, 1]), array([1., 4.]))
    """
    layout, penalties = points.layout, _TIE_BREAK * np.arange(len(centres))
    shifted_centres = centres - centres[origin]
    norms, numbers = squared(shifted_centres), shifted_centres[:, layout.numeric]
    # The product of (x, 1, ‖x‖²) with a column is ‖x − c‖² − ‖x‖², plus a tiny penalty for a higher index.
    factors = np.vstack([-2 * numbers.T, squared(numbers), penalties])
    code_costs = np.ascontiguousarray(layout.costs(centres).T)
    code_costs += code_costs[:, [origin]] * penalties
    labels = np.empty(len(points), dtype=np.intp)
    step = max(_FEWEST_POINTS_PER_CHUNK, _SCORES_PER_CHUNK // max(factors.shape))
    buffer = np.ones((len(factors), min(step, len(points))))
    for start in range(0, len(points), step):
        chunk = points[start : start + step]
        augmented = buffer[:, : len(chunk)]
        shifted = np.subtract(chunk.numbers, centres[origin, layout.numeric, None], out=augmented[:-2])
        augmented[-1] = squared(shifted.T)
        scores = augmented.T @ factors
        for codes in chunk.codes:
            scores += code_costs.take(codes, axis=0)
        labels[start : start + step] = scores.argmin(axis=1)
    distances = points.distances(centres, labels)
    doubtful = np.flatnonzero((distances < _DOUBTFUL * norms[labels]) & (distances > 0))
    first_labels = labels[doubtful]
    for label in set(first_labels.tolist()):
        group = doubtful[first_labels == label]
        labels[group], distances[group] = nearest(points[group], centres, origin=label)
    return labels, distances
