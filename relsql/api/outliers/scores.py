"""A row's squared distance from its nearest centre, as a function of sums over its tables, for a search."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from relsql.logarithm import signed_log_sql
from relsql.model.model import Input, Model, to_logs
from relsql.model.ranking import category_costs
from relsql.model.scoring import terms
from relsql.model.vectors import Vectors
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.search.score import Score


def distance_score(model: Model, inputs: Mapping[str, Term]) -> Score:
    """Return the model's squared distance as a score. `inputs` is the result of `coded_inputs`."""
    return (_Cosine if model.distance == "cosine" else _Euclidean)(model, inputs)


class _Distance:
    """What both distances share. The values are scaled numbers and codes, without those of weight 0.

    A table's numbers are compared with a centre's as lists, since a term for each would be slow to plan.
    """

    def __init__(self, model: Model, inputs: Mapping[str, Term]) -> None:
        self._model, self._vectors = model, Vectors.of(model)
        self._spans = dict(zip(inputs, model.spans(), strict=True))
        self.values: dict[str, Term] = {}
        self.conditions: list[Term] = []
        for name, (each, span) in self._spans.items():
            if not each.categories and each.fill is None:
                self.conditions.append(inputs[name].wrap("isfinite({})"))
            if model.std[span.start] < math.inf:
                self.values[name] = inputs[name].wrap("{}" if each.categories else self._scaled(each, span))

    def shared(self, names: Sequence[str]) -> dict[str, str]:
        numbers = self._numbers(names)
        return {"vector": f"[{', '.join(numbers)}]"} if numbers else {}

    def _scaled(self, each: Input, span: slice) -> str:
        """Return the pattern that fills in, logs and scales a number."""
        fill = sql.number(to_logs([each], np.array([each.fill or 0.0]))[0])
        value = f"CASE WHEN isfinite({{}}) THEN {signed_log_sql('{}') if each.log else '{}'} ELSE {fill} END"
        origin, std = sql.number(self._vectors.origin[span.start]), sql.number(self._model.std[span.start])
        return f"({value} - {origin}) / {std}"

    def _numbers(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if not self._spans[name][0].categories]

    def _texts(self, names: Sequence[str]) -> dict[str, slice]:
        return {name: self._spans[name][1] for name in names if self._spans[name][0].categories}

    def _compared(self, pattern: str, names: Sequence[str], point: np.ndarray) -> list[str]:
        """Return `pattern` filled with the list of a point's numbers among `names`, if there are any."""
        axes = [self._spans[name][1].start for name in self._numbers(names)]
        return [pattern.replace("{}", _list(point[axes]))] if axes else []


class _Euclidean(_Distance):
    """One sum for each centre: the squared distance to it. The score is the least."""

    def parts(self, names: Sequence[str]) -> list[str]:
        costs = {list(self._spans)[position]: each for position, each in category_costs(self._model).items()}
        parts = []
        for cluster, centre in enumerate(self._vectors.centres):
            texts = [_by_code(name, costs[name][:, cluster]) for name in self._texts(names)]
            parts.append(
                sql.total([*self._compared("pow(list_distance(vector, {}), 2)", names, centre), *texts])
            )
        return parts

    def of(self, sums: Sequence[str]) -> str:
        return terms.least(sums)


class _Cosine(_Distance):
    """With x the scaled row, the sums are ‖x‖², −‖x‖², and −x·u for each centre's direction u.

    The score is 2 + 2 min(−x·u) / ‖x‖. That grows with ‖x‖ if the minimum is negative, and falls with it
    otherwise, so the length is read from the first sum in the one case, and from the second in the other.
    It is infinite if ‖x‖² overflows.
    """

    def parts(self, names: Sequence[str]) -> list[str]:
        std, texts = self._model.std, self._texts(names)
        squares = [_by_code(name, np.append(std[span] ** -2.0, 0)) for name, span in texts.items()]
        length = sql.total([*squares, *["list_inner_product(vector, vector)"] * bool(self._numbers(names))])
        parts = [length, f"-({length})"]
        for away in -self._vectors.centres:
            products = [_by_code(name, np.append(away[span] / std[span], 0)) for name, span in texts.items()]
            parts.append(
                sql.total([*self._compared("list_inner_product(vector, {})", names, away), *products])
            )
        return parts

    def of(self, sums: Sequence[str]) -> str:
        longest, shortest, least = sums[0], f"-({sums[1]})", terms.least(sums[2:])
        length = f"sqrt(nullif(CASE WHEN {least} > 0 THEN {shortest} ELSE {longest} END, 0e0))"
        score = (
            f"CASE WHEN isinf({longest}) THEN {longest} "
            f"WHEN {longest} > 0 THEN greatest(0e0, 2 + 2 * least(1e0, {least} / {length})) END"
        )
        if self._vectors.for_zeros is None:
            return score
        of_zeros = ((self._vectors.for_zeros - self._vectors.centres) ** 2).sum(axis=1).min()
        return f"greatest({score}, CASE WHEN {shortest} = 0 THEN {sql.number(of_zeros)} END)"


def _by_code(code: str, numbers: np.ndarray) -> str:
    """Return SQL for the one of `numbers` that a category's code selects."""
    return f"list_extract({_list(numbers)}, {code} + 1)"


def _list(numbers: np.ndarray) -> str:
    return f"[{', '.join(map(sql.number, numbers))}]"
