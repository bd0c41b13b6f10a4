"""Label batches of rows in numpy, with the clusters and distances that the scoring SQL gives.

A full distance takes the steps of the SQL in the same order, so it has the same rounding and the same ties.
"""

from collections.abc import Sequence

import numpy as np

from relsql.model.model import Model
from relsql.model.ranking import UNDERFLOW, Ranking
from relsql.sumprod import sql

_SCORES_PER_CHUNK = 2**17  # this many row-to-centre scores fit in the processor's cache
# BLAS does a product of fewer multiplications on the calling thread. Its own threads would spin on the cores
# that the engine is using.
_PRODUCTS_PER_CALL = 2**17
_FEWEST_ROWS_PER_CALL = 16  # with fewer, BLAS would spend its time on reading the centres
_RUNNER_UP_ERROR = (
    1e-9  # relative: a distance to the second nearest centre that may be worse is found in full
)


class BatchLabeller:
    """Finds the nearest centres of rows that are given as columns. Several threads may share one."""

    def __init__(self, model: Model, second: bool = False) -> None:
        """With `second`, the distance to the second nearest centre is found too."""
        self._inputs, self._second = model.inputs, second
        self._ranking = ranking = Ranking.of(model)
        self._factors = np.vstack([ranking.factors, ranking.norms])
        self._tables = [self._summed_costs(group) for group in ranking.groups]
        self._block = max(_FEWEST_ROWS_PER_CALL, _PRODUCTS_PER_CALL // self._factors.size)

    def __call__(self, columns: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """Return the rows' `cluster`, `distance` and perhaps `runner_up`, masked where a number is missing.

        `columns` has an array for each of the model's inputs: doubles, or codes as `category_costs` has them.
        """
        values, missing = list(columns), np.zeros(len(columns[0]), dtype=bool)
        for position, origin in zip(self._ranking.numbers, self._ranking.origin, strict=True):
            if not (finite := np.isfinite(values[position])).all():
                fill = self._inputs[position].fill
                values[position] = np.where(finite, values[position], origin if fill is None else fill)
                missing |= ~finite & (fill is None)
        with np.errstate(over="ignore", invalid="ignore"):
            nearest, runner_up = self._two_nearest(values)
            results = {"cluster": nearest.astype(np.int32), "distance": np.sqrt(self._to(nearest, values))}
            if self._second:
                results["runner_up"] = np.sqrt(self._to(runner_up, values))
        masks = {"runner_up": missing | (len(self._ranking.norms) == 1)}
        return {name: np.ma.array(each, mask=masks.get(name, missing)) for name, each in results.items()}

    def _two_nearest(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return the numbers of the rows' nearest centres, and below them those of the second nearest."""
        found = np.empty((2, len(values[0])), dtype=np.intp)
        step = self._block * max(1, _SCORES_PER_CHUNK // (self._block * max(self._factors.shape)))
        for start in range(0, len(values[0]), step):
            chunk = [column[start : start + step] for column in values]
            pairs, sure = self._by_scores(chunk)
            if len(doubtful := np.flatnonzero(~sure)):
                pairs[:, doubtful] = self._by_distances([column[doubtful] for column in chunk])
            found[:, start : start + step] = pairs
        return found

    def _by_scores(self, values: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the two centres of least score for each row, and whether rounding cannot have misled."""
        ranking, rows = self._ranking, len(values[0])
        blocks = -(-rows // self._block)
        shifted = np.ones((len(self._factors), blocks * self._block))  # the last row multiplies the norms
        for row, position in enumerate(ranking.numbers):
            shifted[row, :rows] = (values[position] - ranking.origin[row]) / ranking.std[row]
        stacked = shifted.reshape(len(shifted), blocks, self._block).transpose(1, 2, 0)
        scores = (stacked @ self._factors).reshape(blocks * self._block, -1)[:rows]
        for group, table in zip(ranking.groups, self._tables, strict=True):
            combination = np.zeros(rows, dtype=np.intp)
            for position in group:
                combination = combination * len(ranking.costs[position]) + values[position]
            scores += table.take(combination, axis=0)
        pairs, (least, next_least) = _two_least(scores)
        norms = np.einsum("ij,ij->j", shifted[:-1, :rows], shifted[:-1, :rows])
        doubt = ranking.doubt * (norms + abs(least)) + UNDERFLOW
        sure = next_least - least > doubt  # false for the NaN of an overflow
        if self._second:
            sure &= doubt < _RUNNER_UP_ERROR * (next_least + norms)
        return pairs, sure

    def _by_distances(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return the two centres of least distance for each row."""
        every_centre = np.arange(len(self._ranking.norms))
        return _two_least(self._to(every_centre, [column[:, None] for column in values]))[0]

    def _to(self, clusters: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return the squared distances from the rows to the centres `clusters`, by numpy's broadcasting."""
        ranking, terms = self._ranking, {}
        for position, numbers, std in zip(ranking.numbers, ranking.centres, ranking.std, strict=True):
            terms[position] = np.square((values[position] - numbers.take(clusters)) / std)
        for position, costs in ranking.costs.items():
            terms[position] = costs.take(values[position] * costs.shape[1] + clusters)
        return _total([terms[position] for position in sorted(terms)])

    def _summed_costs(self, group: Sequence[int]) -> np.ndarray:
        """Return each centre's cost for each combination of a group's codes, the last varying fastest."""
        k = len(self._ranking.norms)
        table = np.zeros((1, k))
        for position in group:
            table = (table[:, None] + self._ranking.costs[position]).reshape(-1, k)
        return table


def _two_least(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and the values of each row's two least items, and overwrite those items.

    Of equal items, the one in the lowest column comes first.
    """
    flat, starts = matrix.reshape(-1), np.arange(0, matrix.size, matrix.shape[1])
    columns, items = [], []
    for _ in range(2):
        columns.append(flat.reshape(matrix.shape).argmin(axis=1))
        places = starts + columns[-1]
        items.append(flat.take(places))
        flat[places] = np.inf
    return np.array(columns), np.array(items)


def _total(terms: Sequence[np.ndarray]) -> np.ndarray:
    """Add arrays in the order in which `sql.total` brackets its terms."""
    if len(terms) > sql.LONGEST_CHAIN:
        middle = len(terms) // 2
        return _total(terms[:middle]) + _total(terms[middle:])
    return sum(terms[1:], start=terms[0])
