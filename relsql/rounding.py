"""Parallel sums differ in their last bits from run to run. Rounding them off keeps a seed's result fixed."""

import numpy as np
from numpy.typing import ArrayLike


def steady(values: ArrayLike) -> np.ndarray:
    """To 20 significant bits."""
    mantissa, exponent = np.frexp(np.asarray(values, dtype=float))
    return np.ldexp(np.round(mantissa * 2**20), exponent - 20)


def snapped(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """To the nearest multiple of a power of two near each step. A step of 0 changes nothing."""
    grid = np.ldexp(1.0, np.frexp(steady(steps))[1])
    # Not 0.5, on which a mean of whole numbers can fall exactly.
    return np.where(steps > 0, np.floor(values / grid + 0.4999) * grid, values)
