"""Check users' arguments as they enter the API, so that the code behind the API can trust them."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from relsql.errors import ParameterError, short_list
from relsql.model import arrays

_LEAST_FRACTION = 1e-12  # 1 + a smaller fraction keeps too few of the fraction's digits in a double
_LARGEST_COORDINATE = 1e150  # squared distances must stay below a double's limit of 1.8e308
_MOST_TRIMMED = 0.5  # from here on, the rows set aside would be the majority
_SEED_LIMIT = 2**31  # a seed that relsql picks fits any tool's 32-bit integers


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return `value` as an int, if it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"at least {least}" if most == math.inf else f"at least {least} and at most {most:,}"
        raise ParameterError(f"{name} must be a whole number, {span}, not {value!r}.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    """Return `value` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ParameterError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    if float(value) < _LEAST_FRACTION:
        raise ParameterError(f"{name} must be at least {_LEAST_FRACTION}, as doubles resolve no finer.")
    return float(value)


def trimmed_share(value: Any) -> float:
    """Return `value` as a float, if it is a share of the rows that can be set aside."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < _MOST_TRIMMED:
        raise ParameterError(
            f"trim must be a share of the rows, at least 0 and below {_MOST_TRIMMED}, not {value!r}. "
            "For 1%, give 0.01."
        )
    return float(value)


def choice(name: str, value: Any, options: Sequence[str]) -> Any:
    """Return `value`, if it is one of the `options`."""
    if not isinstance(value, str) or value not in options:
        raise ParameterError(f"{name} must be one of {', '.join(options)}, not {value!r}.")
    return value


def seed(random_state: Any) -> int:
    """Turn a `random_state` into an integer seed. None asks for a fresh seed, as in scikit-learn."""
    if random_state is None:
        return int(np.random.default_rng().integers(_SEED_LIMIT))
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int(random_state.random() * _SEED_LIMIT)
    return whole("The seed (random_state)", random_state, 0)


def centres(value: Any, features: Sequence[str]) -> np.ndarray:
    """Return one or more points as an array with a row for each point and a column for each feature."""
    listed = short_list(features)
    try:
        points = np.atleast_2d(arrays.as_floats(value))
    except (TypeError, ValueError):
        raise ParameterError(f"A centre must be {len(features)} numbers: {listed}.") from None
    if points.ndim != 2 or points.shape[1] != len(features) or not len(points):
        raise ParameterError(f"A centre needs {len(features)} values ({listed}), but has {points.shape[-1]}.")
    if not (abs(points) < _LARGEST_COORDINATE).all():
        raise ParameterError("A centre's values must be finite, and below 1e150.")
    return points
