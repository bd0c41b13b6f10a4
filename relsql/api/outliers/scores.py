"""A row's squared distance from its nearest centre, as a function of sums over its tables, for a search."""

from collections.abc import Mapping, Sequence

import numpy as np

from relsql.model import scoring
from relsql.model.model import Model, to_logs
from relsql.model.ranking import category_costs
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.search.score import Score


def distance_score(model: Model, inputs: Mapping[str, Term]) -> Score:
    """Return the model's squared distance as a score. `inputs` is the result of `coded_inputs`."""
    return (_Cosine if model.distance == "cosine" else _Euclidean)(model, inputs)


class _Inputs:
    """The model's inputs by column name, with each number filled in and logged, or else NULL if missing."""

    def __init__(self, model: Model, inputs: Mapping[str, Term]) -> None:
        self._model, self._centres = model, model.logged_centers
        self._spans = dict(zip(inputs, model.spans(), strict=True))
        self.values = dict(inputs)
        for name, (each, _) in self._spans.items():
            if not each.categories:
                fill = "NULL" if each.fill is None else sql.number(to_logs([each], np.array([each.fill]))[0])
                value = "sign({}) * ln(1 + abs({}))" if each.log else "{}"
                self.values[name] = inputs[name].wrap(
                    f"CASE WHEN isfinite({{}}) THEN {value} ELSE {fill} END"
                )


class _Euclidean(_Inputs):
    """One sum for each centre: the squared distance to it. The score is the least."""

    def __init__(self, model: Model, inputs: Mapping[str, Term]) -> None:
        super().__init__(model, inputs)
        self._costs = {list(inputs)[position]: costs for position, costs in category_costs(model).items()}

    def parts(self, names: Sequence[str]) -> list[str]:
        return [sql.total([self._part(name, i) for name in names]) for i in range(len(self._centres))]

    def of(self, sums: Sequence[str]) -> str:
        return scoring.least(sums)

    def _part(self, name: str, cluster: int) -> str:
        if name in self._costs:
            return _by_code(name, self._costs[name][:, cluster])
        coordinate = self._spans[name][1].start
        centre = sql.number(self._centres[cluster, coordinate])
        return scoring.squared_gap(name, centre, self._model.std[coordinate])


class _Cosine(_Inputs):
    """With x the scaled row, the sums are ‖x‖², −‖x‖², and −x·u for each centre's direction u.

    The score is 2 + 2 min(−x·u) / ‖x‖. That grows with ‖x‖ if the minimum is negative, and falls with it
    otherwise, so the length is read from the first sum in the one case, and from the second in the other.
    """

    def __init__(self, model: Model, inputs: Mapping[str, Term]) -> None:
        super().__init__(model, inputs)
        self._directions = _unit(self._centres / model.std)

    def parts(self, names: Sequence[str]) -> list[str]:
        squares = sql.total([self._square(name) for name in names])
        products = [sql.total([self._product(name, -each) for name in names]) for each in self._directions]
        return [squares, f"-({squares})", *products]

    def of(self, sums: Sequence[str]) -> str:
        longest, shortest, least = sums[0], f"-({sums[1]})", scoring.least(sums[2:])
        length = f"sqrt(nullif(CASE WHEN {least} > 0 THEN {shortest} ELSE {longest} END, 0e0))"
        score = f"CASE WHEN {longest} > 0 THEN greatest(0e0, 2 + 2 * least(1e0, {least} / {length})) END"
        if (filled := self._score_of_zeros()) is None:
            return score
        return f"greatest({score}, CASE WHEN {shortest} = 0 THEN {sql.number(filled)} END)"

    def _score_of_zeros(self) -> float | None:
        """Return the score of a row of zeros, which the model's fills replace, or None if it has none."""
        model = self._model
        fills = [each.fill or 0.0 for each in model.inputs for _ in each.features]
        row = to_logs(model.inputs, np.array(fills)) / model.std
        return float(((_unit(row) - self._directions) ** 2).sum(axis=1).min()) if row.any() else None

    def _square(self, name: str) -> str:
        each, span = self._spans[name]
        if each.categories:
            return _by_code(name, np.append(self._model.std[span] ** -2.0, 0.0))
        scaled = f"({name} * {sql.number(1 / self._model.std[span.start])})"
        return f"{scaled} * {scaled}"

    def _product(self, name: str, direction: np.ndarray) -> str:
        each, span = self._spans[name]
        factors = direction[span] / self._model.std[span]
        return (
            _by_code(name, np.append(factors, 0.0))
            if each.categories
            else f"{name} * {sql.number(factors[0])}"
        )


def _by_code(code: str, numbers: np.ndarray) -> str:
    """Return SQL for the one of `numbers` that a category's code selects."""
    return f"list_extract([{', '.join(map(sql.number, numbers))}], {code} + 1)"


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)
