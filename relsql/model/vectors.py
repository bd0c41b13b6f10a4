"""A model's rows and centres as whole vectors of scaled coordinates.

The cosine distance needs them, since it divides a row by its length. So does SQL for a long array or many
columns, since an engine takes minutes to plan a term for each number and centre.
"""

from dataclasses import dataclass

import numpy as np

from relsql.errors import ModelError
from relsql.model.model import Model, to_logs
from relsql.points import unit

_MOST_TERMS = 500  # inputs × centres; the time that DuckDB takes to plan terms grows as their square
# Plain columns keep their terms, which round exactly as numpy's do, until those take seconds to plan. A few
# columns keep them at any k.
_MOST_PLAIN_TERMS, _FEW_NUMBERS = 1000, 50


def needs_vectors(model: Model) -> bool:
    """Whether SQL for the model compares vectors, in place of adding up a term for each input."""
    if model.distance == "cosine":
        return True
    terms = len(model.inputs) * len(model.centers)
    if any(each.element for each in model.inputs):
        return terms > _MOST_TERMS
    return terms > _MOST_PLAIN_TERMS and sum(not each.categories for each in model.inputs) > _FEW_NUMBERS


@dataclass(frozen=True)
class Vectors:
    """A row's vector is (x − `origin`) / `Model.std`, after any fill and logarithm.

    Under cosine it is then scaled to length 1. A coordinate of weight 0 is 0 in every vector.
    """

    origin: np.ndarray
    centres: np.ndarray
    """Each centre's vector."""
    for_zeros: np.ndarray | None = None
    """Under cosine, the vector of the fills, which replace a row of zeros. Without it that has no cluster."""

    @classmethod
    def of(cls, model: Model) -> "Vectors":
        centres, weighted = model.logged_centers, np.isfinite(model.std)
        if model.distance != "cosine":
            # Dividing by `std` rounds, which would blur values that share a large offset. The difference of
            # two numbers within a factor of 2 is exact, so such an offset is taken off first.
            first = centres[0]
            is_offset = weighted & (abs(centres / 2 - first / 2) <= abs(first) / 4).all(axis=0)
            origin = np.where(is_offset, first, 0.0)
            return cls(origin, (centres - origin) / model.std)
        scaled = centres / model.std
        if (flat := np.flatnonzero(~scaled.any(axis=1))).size:
            raise ModelError(
                f"Centre {flat[0]} is all zeros, so it has no direction for the cosine distance. "
                "Give it a feature that is not 0."
            )
        fills = [each.fill or 0.0 for each in model.inputs for _ in each.features]
        filled = to_logs(model.inputs, np.array([fills])) / model.std
        return cls(np.zeros(len(fills)), unit(scaled), unit(filled)[0] if filled.any() else None)
