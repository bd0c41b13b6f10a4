"""What a message carries, and how its columns multiply along a row and add up within a key.

Every semiring carries `n`, the weight of the join rows below. Sums travel as means over those rows, so
multiplying two messages multiplies their `n` and adds the rest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from relsql.query.spec import Term
from relsql.sumprod import sql

Expressions = dict[str, str]


@dataclass(frozen=True)
class Message:
    node: int
    table: str
    keys: Sequence[str]
    columns: frozenset[str]

    @property
    def alias(self) -> str:
        return f"m{self.node}"


@dataclass(frozen=True)
class Row:
    """What a node sees: its own row as `r`, its children's messages, and a first pass as `prior`."""

    values: Sequence[str]
    weights: Sequence[str]
    children: Sequence[Message]

    @property
    def factors(self) -> list[str]:
        return [f"r.{weight}" for weight in self.weights] + self.below("n")

    def below(self, column: str) -> list[str]:
        return [f"{child.alias}.{column}" for child in self.children if column in child.columns]

    def sum_of(self, column: str, own: Sequence[str] | None = None) -> str:
        """The row's own part (by default its values) plus its children's."""
        return sql.total(
            [*([f"r.{name}" for name in self.values] if own is None else own), *self.below(column)]
        )

    def mean(self, expression: str) -> str:
        return f"sum(n * {expression}) / sum(n)" if self.factors else f"avg({expression})"


@dataclass(frozen=True)
class Semiring:
    """Counting, in doubles: exact below 2^53. The others add columns to it."""

    values: Mapping[str, Term] = field(default_factory=dict)

    def times(self, row: Row) -> Expressions:
        return {"n": sql.product(row.factors)}

    def plus(self, row: Row, columns: Sequence[str]) -> Expressions:
        return {"n": "sum(n)" if row.factors else "CAST(count(*) AS DOUBLE)"}

    def filters(self) -> list[str]:
        return []


@dataclass(frozen=True)
class ExactCount(Semiring):
    """A second pass, in 128-bit integers. The first pass says which keys would overflow: their rows can
    have no partner above, or the whole count would be as large."""

    limit: float = 0.0

    def times(self, row: Row) -> Expressions:
        return {"n": sql.fold(row.factors, "*", "1")}

    def plus(self, row: Row, columns: Sequence[str]) -> Expressions:
        return {"n": "sum(n)" if row.factors else "CAST(count(*) AS HUGEINT)"}

    def filters(self) -> list[str]:
        return [f"prior.n <= {sql.number(self.limit)}"]


@dataclass(frozen=True)
class Means(Semiring):
    """The mean of each value, as `mean_<name>`: NULL if any is. `found` counts the node's rows."""

    def times(self, row: Row) -> Expressions:
        columns = super().times(row) | {f"mean_{name}": f"r.{name}" for name in row.values}
        for child in row.children:
            passed = sorted(child.columns - {"n", "found", "peak"})
            columns |= {column: f"{child.alias}.{column}" for column in passed}
        return columns

    def plus(self, row: Row, columns: Sequence[str]) -> Expressions:
        means = {
            c: f"CASE WHEN count({c}) = count(*) THEN {row.mean(c)} END"
            for c in columns
            if c.startswith("mean_")
        }
        return super().plus(row, columns) | {"found": "count(*)"} | means


@dataclass(frozen=True)
class Moments(Means):
    """Also each value's mean square and greatest square, and `peak`, the greatest weight of one row."""

    def times(self, row: Row) -> Expressions:
        squares = {
            f"{part}_{name}": f"r.{name} * r.{name}" for name in row.values for part in ("square", "top")
        }
        return super().times(row) | squares

    def plus(self, row: Row, columns: Sequence[str]) -> Expressions:
        squares = {column: row.mean(column) for column in columns if column.startswith("square_")}
        tops = {column: f"max({column})" for column in columns if column.startswith("top_")}
        return super().plus(row, columns) | squares | tops | {"peak": "max(n)" if row.factors else "1e0"}


@dataclass(frozen=True)
class Total(Semiring):
    """The mean of the sum of all the values."""

    def times(self, row: Row) -> Expressions:
        return super().times(row) | {"mean": row.sum_of("mean")}

    def plus(self, row: Row, columns: Sequence[str]) -> Expressions:
        return super().plus(row, columns) | {"mean": row.mean("mean")}


@dataclass(frozen=True)
class Variance(Total):
    """A second pass after `Total`. Deviations are taken from each key's own mean, so nothing cancels."""

    def times(self, row: Row) -> Expressions:
        deviation = f"({row.sum_of('mean')} - prior.mean)"
        return super().times(row) | {"variance": row.sum_of("variance", [f"{deviation} * {deviation}"])}

    def plus(self, row: Row, columns: Sequence[str]) -> Expressions:
        return super().plus(row, columns) | {"variance": row.mean("variance")}


@dataclass(frozen=True)
class Extremes(Semiring):
    """The least and greatest sum of all the values: the (min, +) and (max, +) semirings."""

    def times(self, row: Row) -> Expressions:
        return super().times(row) | {"low": row.sum_of("low"), "high": row.sum_of("high")}

    def plus(self, row: Row, columns: Sequence[str]) -> Expressions:
        return super().plus(row, columns) | {"low": "min(low)", "high": "max(high)"}
