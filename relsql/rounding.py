"""Rounding that makes a seed's result repeatable.

An engine adds numbers in parallel, so a sum's last bits differ from run to run. Sums are rounded here
before they steer a random choice.
"""

import numpy as np
from numpy.typing import ArrayLike

# Far coarser than a sum's rounding error, and far finer than any sampling error.
_BITS = 20
# A mean of whole numbers can fall exactly half way between two multiples, where its last bit would decide.
_NEARLY_HALF = 0.4999


def steady(values: ArrayLike) -> np.ndarray:
    """Round to 20 significant bits, which is about six decimal digits."""
    mantissa, exponent = np.frexp(np.asarray(values, dtype=float))
    return np.ldexp(np.round(mantissa * 2**_BITS), exponent - _BITS)


def snapped(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Round each value to a multiple of a power of two near its step. A step of 0 leaves the value as is."""
    grid = np.ldexp(1.0, np.frexp(steady(steps))[1])
    return np.where(steps > 0, np.floor(values / grid + _NEARLY_HALF) * grid, values)
