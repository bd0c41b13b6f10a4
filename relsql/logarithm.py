"""The logarithm that `--log` clusters, sign(x)·ln(1 + |x|), in numpy and in SQL."""

import sys

import numpy as np


def signed_log(values: np.ndarray) -> np.ndarray:
    """Return sign(x)·ln(1 + |x|) of each value."""
    return np.copysign(np.log1p(abs(values)), values)


def signed_log_sql(value: str, greatest: str = "greatest") -> str:
    """Return SQL for sign(x)·ln(1 + |x|) of a finite double, given the dialect's name for `greatest`.

    The second factor gives the sign, and undoes the rounding of 1 + |x|, which would cost a small x its
    digits. There is no CASE, so that DuckDB computes it once however often it is written.
    """
    rounded = f"1e0 + {greatest}(abs({value}), {sys.float_info.epsilon!r})"
    return f"(ln({rounded}) * ({value} / (({rounded}) - 1e0)))"
