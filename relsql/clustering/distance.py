"""Squared distances that stay right for centres 30 apart at 1e10, where ‖x‖² − 2x·c + ‖c‖² does not."""

import numpy as np

_CHUNK = 2**15  # scores at a time: they stay in the cache


def squared(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...j,...j->...", vectors, vectors)


def to_each(points: np.ndarray, centres: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The whole matrix, from plain differences, as the scoring SQL takes them."""
    return np.stack([squared((points - centre) / std) for centre in centres], axis=1)


def nearest(points: np.ndarray, centres: np.ndarray, origin: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Each point's nearest centre, and its squared distance.

    A matrix product ranks the centres. Where it may have lost too many digits, the point is ranked again
    with the origin moved to the centre just found, which is far nearer.
    """
    moved = centres - centres[origin]
    norms = squared(moved)
    # The last row breaks ties towards the lower number, by more than rounding error can undo.
    factors = np.vstack([-2 * moved.T, norms, 1e-13 * np.arange(len(centres))])
    labels, distances = np.empty(len(points), dtype=np.intp), np.empty(len(points))
    step = max(256, _CHUNK // max(centres.shape))
    for part in (slice(start, start + step) for start in range(0, len(points), step)):
        shifted = points[part] - centres[origin]
        labels[part] = (np.column_stack([shifted, np.ones(len(shifted)), squared(shifted)]) @ factors).argmin(
            axis=1
        )
        distances[part] = squared(points[part] - centres.take(labels[part], axis=0))
    doubtful = np.flatnonzero((distances < 1e-5 * norms[labels]) & (distances > 0))
    guesses = labels[doubtful]
    for guess in set(guesses.tolist()):
        group = doubtful[guesses == guess]
        labels[group], distances[group] = nearest(points[group], centres, guess)
    return labels, distances
