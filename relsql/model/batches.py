"""Label batches of rows in numpy, with the clusters and distances that the scoring SQL gives.

A full distance takes the steps of the SQL in the same order, so it has the same rounding and the same ties.
Only a logarithm, and SQL that compares whole vectors, may differ in the last digit.
"""

from collections.abc import Callable, Sequence

import numpy as np

from relsql.logarithm import signed_log
from relsql.model.model import Model
from relsql.model.ranking import UNDERFLOW, Ranking
from relsql.model.vectors import Vectors
from relsql.sumprod import sql

_SCORES_PER_CHUNK = 2**17  # this many row-to-centre scores fit in the processor's cache
# BLAS does a product of fewer multiplications on the calling thread. Its own threads would spin on the cores
# that the engine is using.
_PRODUCTS_PER_CALL = 2**17
_FEWEST_ROWS_PER_CALL = 16  # with fewer, BLAS would spend its time on reading the centres
# Relative: a distance to the second nearest centre that may be worse is found in full.
_RUNNER_UP_ERROR = 1e-9


class BatchLabeller:
    """Finds the nearest centres of rows that are given as columns. Several threads may share one."""

    def __init__(self, model: Model, second: bool = False) -> None:
        """With `second`, the distance to the second nearest centre is found too."""
        self._inputs, self._second = model.inputs, second
        starts = [span.start for _, span in model.spans()]
        self._std, self._placeholders = model.std[starts], model.centers[0, starts]
        self._cosine = model.distance == "cosine"
        for_zeros = Vectors.of(model).for_zeros if self._cosine else None
        self._for_zeros = None if for_zeros is None else for_zeros[starts]
        self._ranking = ranking = Ranking.of(model)
        self._rows = {position: row for row, position in enumerate(ranking.numbers)}
        self._factors = np.vstack([ranking.factors, ranking.norms])
        self._tables = [self._summed_costs(group) for group in ranking.groups]
        self._block = max(_FEWEST_ROWS_PER_CALL, _PRODUCTS_PER_CALL // self._factors.size)

    def __call__(self, columns: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
        """Return the rows' `cluster`, `distance` and perhaps `runner_up`, masked for a row that has none.

        `columns` has an array for each of the model's inputs: doubles, or codes as `category_costs` has them.
        """
        values, missing = self._prepared(columns)
        with np.errstate(over="ignore", invalid="ignore"):
            nearest, runner_up = self._two_nearest(values)
            results = {"cluster": nearest.astype(np.int32), "distance": np.sqrt(self._to(nearest, values))}
            if self._second:
                results["runner_up"] = np.sqrt(self._to(runner_up, values))
        masks = {"runner_up": missing | (len(self._ranking.norms) == 1)}
        return {name: np.ma.array(each, mask=masks.get(name, missing)) for name, each in results.items()}

    def squared_distances(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """Return the squared distance from each row (row) to each centre (column), or NaN if it has none."""
        values, missing = self._prepared(columns)
        every_centre = np.arange(len(self._ranking.norms))[:, None]
        distances, step = np.empty((len(missing), len(every_centre))), _SCORES_PER_CHUNK // len(every_centre)
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, len(missing), step):
                chunk = slice(start, start + step)
                distances[chunk] = self._to(every_centre, [column[chunk] for column in values]).T
        distances[missing] = np.nan
        return distances

    def _prepared(self, columns: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the columns as `Ranking` measures them, and which rows get no cluster.

        Such a row gets finite numbers all the same, to keep it on the quick path.
        """
        values, missing = list(columns), np.zeros(len(columns[0]), dtype=bool)
        for position, each in enumerate(self._inputs):
            if not each.categories and not (finite := np.isfinite(values[position])).all():
                fill = self._placeholders[position] if each.fill is None else each.fill
                values[position] = np.where(finite, values[position], fill)
                missing |= ~finite & (each.fill is None)
            if each.log:
                values[position] = signed_log(values[position])
        if self._cosine:
            missing |= self._normalise(values)
        return values, missing

    def _normalise(self, values: list[np.ndarray]) -> np.ndarray:
        """Scale the rows' numbers to those of unit vectors, and return which rows have no direction.

        One more column is appended: the factor by which each row's categories are scaled.
        """
        numbers, categories = self._ranking.numbers, self._ranking.categories
        heights = [height.take(values[position]) for position, (height, _) in categories.items()]
        scaled = np.array([*(values[position] for position in numbers), *heights], dtype=float)
        with np.errstate(all="ignore"):
            scaled[: len(numbers)] /= self._std[numbers, None]
            largest = np.maximum(scaled.max(axis=0), -scaled.min(axis=0))
            scaled /= largest  # so that no square overflows or vanishes
            length = np.sqrt(np.einsum("ij,ij->j", scaled, scaled))
            scaled /= length
            # Only a row without a known category can exceed the cap, and it has no use for the factor.
            factor = np.fmin(1 / largest / length, self._std[list(categories)].max(initial=0))
        undirected = ~np.isfinite(length)
        scaled[:, undirected] = 0
        if self._for_zeros is not None:
            scaled[: len(numbers), largest == 0] = self._for_zeros[numbers, None]
            undirected &= largest != 0
        for position, row in zip(numbers, scaled, strict=False):
            values[position] = row
        values.append(factor)
        return undirected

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
        numbers = shifted[:-1, :rows]
        for row, position in zip(numbers, ranking.numbers, strict=True):
            row[:] = values[position]
        numbers -= ranking.origin[:, None]
        numbers /= ranking.std[:, None]
        stacked = shifted.reshape(len(shifted), blocks, self._block).transpose(1, 2, 0)
        scores = (stacked @ self._factors).reshape(blocks * self._block, -1)[:rows]
        for group, table in zip(ranking.groups, self._tables, strict=True):
            combination = np.zeros(rows, dtype=np.intp)
            for position in group:
                combination = combination * len(ranking.costs[position]) + values[position]
            costs = table.take(combination, axis=0)
            scores += costs * values[-1][:, None] if self._cosine else costs
        pairs, (least, next_least) = _two_least(scores)
        norms = np.einsum("ij,ij->j", numbers, numbers)
        for position, (heights, _) in ranking.categories.items():
            norms += np.square(heights.take(values[position]) * values[-1])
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
        ranking = self._ranking

        def term(position: int) -> np.ndarray:
            if position not in ranking.costs:
                row = self._rows[position]
                gaps = values[position] - ranking.centres[row].take(clusters)
                gaps /= ranking.std[row]
                return np.square(gaps, out=gaps)
            places = values[position] * len(ranking.norms) + clusters
            if not self._cosine:
                return ranking.costs[position].take(places)
            heights, centres = ranking.categories[position]
            gaps = heights.take(values[position]) * values[-1] - centres.take(places)
            return ranking.costs[position].take(places) + np.square(gaps)

        return _total(term, sorted([*ranking.numbers, *ranking.costs]))

    def _summed_costs(self, group: Sequence[int]) -> np.ndarray:
        """Return each centre's score for each combination of a group's codes, the last varying fastest."""
        k = len(self._ranking.norms)
        table = np.zeros((1, k))
        for position in group:
            scores = self._ranking.costs[position]
            if self._cosine:
                heights, centres = self._ranking.categories[position]
                scores = -2 * heights[:, None] * centres
            table = (table[:, None] + scores).reshape(-1, k)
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


def _total(term: Callable[[int], np.ndarray], positions: Sequence[int]) -> np.ndarray:
    """Add the inputs' terms in the order in which `sql.total` brackets them, holding only a few at a time."""
    if len(positions) > sql.LONGEST_CHAIN:
        middle = len(positions) // 2
        return _total(term, positions[:middle]) + _total(term, positions[middle:])
    total = term(positions[0])
    for position in positions[1:]:
        total += term(position)
    return total
