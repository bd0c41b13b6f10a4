"""Squared distances between points and centres, accurate even far from the origin.

The usual formula ‖x‖² − 2x·c + ‖c‖² loses every digit for centres that lie 30 apart near 1e10.
"""

import numpy as np

_SCORES_PER_CHUNK = 2**15  # this many point-to-centre scores fit in the processor's cache
_FEWEST_POINTS_PER_CHUNK = 256  # with fewer, the overhead of each numpy call would dominate
_TIE_BREAK = 1e-13  # relative; more than a score's rounding error, so a tie always goes to the lower index
_DOUBTFUL = 1e-5  # a distance below this share of its centre's squared norm was ranked with five digits lost


def squared(vectors: np.ndarray) -> np.ndarray:
    """Return the squared length of each vector, taken along the last axis."""
    return np.einsum("...j,...j->...", vectors, vectors)


def to_each(points: np.ndarray, centres: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return the squared distance from every point (row) to every centre (column), in units of `std`.

    It subtracts and then divides, as the scoring SQL does, so that both give a row the same label.
    """
    return np.stack([squared((points - centre) / std) for centre in centres], axis=1)


def nearest(points: np.ndarray, centres: np.ndarray, origin: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of each point's nearest centre, and the squared distance to that centre.

    A matrix product ranks the centres, in coordinates whose origin is `centres[origin]`. A point for which
    that may have lost too many digits is ranked again, with the origin moved to the centre just found for it.

    >>> nearest(np.array([[1.0], [8.0]]), np.array([[0.0], [10.0]]))
    (array([0, 1]), array([1., 4.]))
    """
    shifted_centres = centres - centres[origin]
    norms = squared(shifted_centres)
    # The product of (x, 1, ‖x‖²) with a column is ‖x − c‖² − ‖x‖², plus a tiny penalty for a higher index.
    factors = np.vstack([-2 * shifted_centres.T, norms, _TIE_BREAK * np.arange(len(centres))])
    labels, distances = np.empty(len(points), dtype=np.intp), np.empty(len(points))
    step = max(_FEWEST_POINTS_PER_CHUNK, _SCORES_PER_CHUNK // max(centres.shape))
    for start in range(0, len(points), step):
        chunk = slice(start, start + step)
        shifted = points[chunk] - centres[origin]
        scores = np.column_stack([shifted, np.ones(len(shifted)), squared(shifted)]) @ factors
        labels[chunk] = scores.argmin(axis=1)
        distances[chunk] = squared(points[chunk] - centres.take(labels[chunk], axis=0))
    doubtful = np.flatnonzero((distances < _DOUBTFUL * norms[labels]) & (distances > 0))
    first_labels = labels[doubtful]
    for label in set(first_labels.tolist()):
        group = doubtful[first_labels == label]
        labels[group], distances[group] = nearest(points[group], centres, origin=label)
    return labels, distances
