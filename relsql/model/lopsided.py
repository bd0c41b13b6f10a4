"""Notice when a few far rows have shaped a clustering, and say which columns set those rows apart.

That is what k-means does with skewed amounts and outliers. It is also what a user who looks for rare groups
wants, so the result is worded as advice.
"""

import math

import numpy as np

from relsql.model.model import Input, Model

# The share above which a cluster holds nearly everything. A user who asks for two may well expect 90 : 10.
_NEARLY_ALL, _NEARLY_ALL_OF_TWO = 0.9, 0.95
_FEW = 0.01  # of the rows; a cluster with fewer is no segment
_MOST_OF_VARIANCE = 0.5  # a few rows that hold more of a column's variance have set its scale
_LEAST_PART = 0.25  # a column is named if it sets the rows apart at least this much as the foremost does
_MOST_NAMED = 4


def advice(model: Model, sizes: np.ndarray) -> str | None:
    """Say that clusters of these sizes are lopsided, why, and what to try. Return None if they are not."""
    if np.count_nonzero(sizes) < 2:
        return None
    shares, was_chosen = sizes / sizes.sum(), len(model.scores) > 1
    largest = int(shares.argmax())
    scaled = (model.logged_centers - model.logged_centers[largest]) / model.std
    if shares[largest] > (_NEARLY_ALL_OF_TWO if len(sizes) == 2 and not was_chosen else _NEARLY_ALL):
        apart = np.arange(len(sizes)) != largest
        finding = f"One cluster holds {_percent(shares[largest])} of the rows. The rest"
        if was_chosen:
            finding = (
                f"The best k, {len(sizes)}, only splits off {_percent(shares[apart].sum())} of the rows. They"
            )
    else:
        apart = shares < _FEW
        if not was_chosen or shares[apart].sum() >= _FEW or not _set_a_scale(model, scaled, shares, apart):
            return None
        finding = (
            f"The best k, {len(sizes)}, spends a cluster on {_percent(shares[apart].sum())} of the rows. They"
        )
    causes = _causes(model, shares[apart] @ scaled[apart] ** 2)
    names = ", ".join(f'"{name}"' for name in causes)
    cures = " or ".join(_cures(model, causes, shares[apart].sum()))
    return (
        f"{finding} stand apart in {names}. If such rare rows are not what you are looking for, try {cures}."
    )


def _set_a_scale(model: Model, scaled: np.ndarray, shares: np.ndarray, few: np.ndarray) -> bool:
    """Whether the clusters `few` hold most of some coordinate's variance, as far as the centres show it."""
    parts = shares[:, None] * (scaled - shares @ scaled) ** 2
    within = model.inertia / model.sizes.sum() / len(model.inputs)
    return bool((parts[few].sum(axis=0) > _MOST_OF_VARIANCE * (parts.sum(axis=0) + within)).any())


def _causes(model: Model, by_coordinate: np.ndarray) -> dict[str, Input]:
    """Return the columns with the most of an amount, foremost first, each with one of its inputs."""
    amounts: dict[str, float] = {}
    inputs = {}
    for each, span in model.spans():
        amounts[each.column] = amounts.get(each.column, 0.0) + by_coordinate[span].sum()
        inputs[each.column] = each
    foremost = sorted(amounts, key=lambda column: -amounts[column])[:_MOST_NAMED]
    return {name: inputs[name] for name in foremost if amounts[name] >= _LEAST_PART * amounts[foremost[0]]}


def _cures(model: Model, causes: dict[str, Input], share: float) -> list[str]:
    """List the options that could help, and that the fit did not use."""
    cures = []
    if unlogged := [name for name, each in causes.items() if each.kind == "number" and not each.log]:
        cures.append(f"--log {','.join(unlogged)}")
    if model.trim_distance is None:
        cures.append(f"--trim {_next_round_number(share):g}")
    return cures or [f"a smaller --feature-weight for {', '.join(causes)}"]


def _next_round_number(share: float) -> float:
    """Return the next number above `share` that has one significant digit.

    >>> _next_round_number(0.0083), _next_round_number(0.02)
    (0.009, 0.03)
    """
    digits = -math.floor(math.log10(share))
    return round((math.floor(round(share * 10**digits, 6)) + 1) / 10**digits, digits)


def _percent(share: float) -> str:
    """Format a share so that it never reads as 0% or 100%."""
    if share > 0.999:
        return "over 99.9%"
    return f"{share:.1%}" if share >= 0.001 else "under 0.1%"
