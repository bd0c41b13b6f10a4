"""Validate parameters at the door, so that the code behind it can trust them."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from relsql.errors import ParameterError


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"at least {least}" if most == math.inf else f"at least {least} and at most {most:,}"
        raise ParameterError(f"{name} must be a whole number, {span}, not {value!r}.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ParameterError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    if float(value) < 1e-12:
        raise ParameterError(f"{name} must be at least 1e-12, as doubles resolve no finer.")
    return float(value)


def choice(name: str, value: Any, options: Sequence[str]) -> Any:
    if not isinstance(value, str) or value not in options:
        raise ParameterError(f"{name} must be one of {', '.join(options)}, not {value!r}.")
    return value


def seed(random_state: Any) -> int:
    """None asks for a fresh seed, as in scikit-learn. The model records which."""
    if random_state is None:
        return int(np.random.default_rng().integers(2**31))
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int(random_state.random() * 2**31)
    return whole("The seed (random_state)", random_state, 0)


def centres(value: Any, features: Sequence[str]) -> np.ndarray:
    """One or more points, in the order of the features."""
    listed = ", ".join(features[:12]) + ", ..." * (len(features) > 12)
    try:
        points = np.atleast_2d(np.array(value, dtype=float))
    except (TypeError, ValueError):
        raise ParameterError(f"A centre must be {len(features)} numbers: {listed}.") from None
    if points.ndim != 2 or points.shape[1] != len(features) or not len(points):
        raise ParameterError(f"A centre needs {len(features)} values ({listed}), but has {points.shape[-1]}.")
    if not (abs(points) < 1e150).all():
        raise ParameterError("A centre's values must be finite, and below 1e150.")
    return points
