"""Answer a GROUP BY over a join by message passing. See semirings/group_by.sql."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from relsql.names import quoted
from relsql.query.spec import GROUPS, Aggregate, Grouping, Term, TermInput
from relsql.sumprod import sql
from relsql.sumprod.passing import Message, MessagePass
from relsql.sumprod.semirings import Semiring
from relsql.sumprod.weighted_join import WeightedJoin

_SPREADS = ("var_pop", "var_samp", "stddev_pop", "stddev_samp")


def terms_needed(grouping: Grouping) -> list[Term]:
    """The terms to plan for: the operands, and one that reads all the keys, which must share a node."""
    operands = [term for aggregate in grouping.aggregates for term in aggregate.operands]
    columns = [column for key in grouping.keys for column in [each.column for each in key.inputs] or [key]]
    if not columns:
        return operands
    inputs = tuple(TermInput(f"key{position}", column) for position, column in enumerate(columns))
    return [Term(columns[0].table, "TRUE", "GROUP BY", inputs=inputs), *operands]


def statement(grouping: Grouping, join: WeightedJoin, columns: Sequence[str]) -> str:
    """Send the messages, and return the statement for the whole SELECT, with its `columns` so named."""
    by = {f"g{position}": key for position, key in enumerate(grouping.keys)}
    carried = [_Carried(f"a{position}", each) for position, each in enumerate(grouping.aggregates)]
    values = {name: term for each in carried for name, term in each.operands.items()}
    messages = None
    for second_pass in (False, True) if any(each.needs_squares for each in carried) else (False,):
        semiring = Semiring("semirings/group_by", values, {"aggregates": carried, "second_pass": second_pass})
        messages = MessagePass(join, semiring, by=by, prior=messages)
    assert messages
    results = {f"__{name}": name for name in by} | {f"__{each.name}": each.result() for each in carried}
    totals = f"{sql.nested(messages.result())} AS t"
    if not by:  # aggregates with no GROUP BY give one row, even of an empty join
        totals = f"(SELECT 1 AS one) AS always LEFT JOIN {totals} ON TRUE"
    named = f"{sql.nested(grouping.select)} AS r({', '.join(map(quoted, columns))})"
    return f"WITH {GROUPS} AS {sql.nested(sql.select(results, totals))}\nSELECT * FROM {named}"


@dataclass(frozen=True)
class _Carried:
    """One aggregate as the messages carry it, in columns whose names start with `name`.

    semirings/group_by.sql calls these methods.
    """

    name: str
    aggregate: Aggregate

    @property
    def operands(self) -> dict[str, Term]:
        return {f"{self.name}_{position}": term for position, term in enumerate(self.aggregate.operands)}

    @property
    def operator(self) -> str:
        return self.aggregate.operator

    @property
    def needs_squares(self) -> bool:
        return self.aggregate.function in _SPREADS

    @property
    def needs_sum(self) -> bool:
        return self.aggregate.function in ("sum", "avg", *_SPREADS)

    @property
    def needs_extremes(self) -> bool:
        """A variance needs them to be exactly 0 where all values are equal."""
        return self.aggregate.function in ("min", "max", *_SPREADS)

    def supplied_by(self, values: Collection[str]) -> list[str]:
        """The operands that are among these values of a node or a subtree."""
        return [name for name in self.operands if name in values]

    def suppliers(self, children: Sequence[Message]) -> list[Message]:
        return [child for child in children if self.supplied_by(child.values)]

    def each_child(self, children: Sequence[Message], part: str) -> list[str]:
        """Each child's column `part` of this aggregate, or its `n` if it supplies no operand."""
        return [
            f"{child.alias}.{self.name}_{part}" if self.supplied_by(child.values) else f"{child.alias}.n"
            for child in children
        ]

    def count_of(self, own: Sequence[str], children: Sequence[Message]) -> str:
        """How many of a row's join rows have no NULL operand. The row itself supplies the operands `own`."""
        below = sql.balanced(self.each_child(children, "count"), "*", "1")
        present = " AND ".join(f"{operand} IS NOT NULL" for operand in own)
        return f"CASE WHEN {present} THEN {below} ELSE 0 END" if own else below

    def times_siblings(self, child: Message, children: Sequence[Message], part: str) -> str:
        """A child's total, counted once for each combination of the other children's rows."""
        siblings = self.each_child([each for each in children if each is not child], "count")
        return sql.balanced([f"{child.alias}.{self.name}_{part}", *siblings], "*", "1")

    def deviation(self, own: Sequence[str], suppliers: Sequence[Message]) -> str:
        """The mean over one row's join rows, less the mean over those of its whole key.

        Each mean is split into the least value and the rest. The least values are subtracted in their own
        type, since a DOUBLE would lose the differences between large integers.
        """
        lows = [*own, *(f"{child.alias}.{self.name}_low" for child in suppliers)]
        rests = [self._mean_above_low(child.alias) for child in suppliers]
        between_lows = f"CAST({sql.balanced(lows, '+', '0')} - prior.{self.name}_low AS DOUBLE)"
        return f"({sql.total([between_lows, *rests])} - {self._mean_above_low('prior')})"

    def _mean_above_low(self, alias: str) -> str:
        total, low, count = (f"{alias}.{self.name}_{part}" for part in ("sum", "low", "count"))
        return f"(CAST({total} - {low} * {count} AS DOUBLE) / CAST({count} AS DOUBLE))"

    def _mean(self, alias: str) -> str:
        return f"(CAST({alias}.{self.name}_sum AS DOUBLE) / CAST({alias}.{self.name}_count AS DOUBLE))"

    def result(self) -> str:
        """The aggregate's value, from the root's message `t`."""
        function, column = self.aggregate.function, f"t.{self.name}"
        if function == "count":
            return f"CAST(coalesce({f'{column}_count' if self.operands else 't.n'}, 0) AS BIGINT)"
        if function in _SPREADS:
            freedom = f"nullif({column}_count - 1, 0)" if function.endswith("samp") else f"{column}_count"
            squares = f"CASE WHEN {column}_low = {column}_high THEN 0e0 ELSE {column}_squares END"
            variance = f"{squares} / CAST({freedom} AS DOUBLE)"
            return f"sqrt({variance})" if function.startswith("stddev") else variance
        values = {
            "sum": f"{column}_sum",
            "avg": self._mean("t"),
            "min": f"{column}_low",
            "max": f"{column}_high",
        }
        is_arithmetic = function == "sum" or len(self.operands) > 1 or self.aggregate.type == "FLOAT"
        return f"CAST({values[function]} AS {self.aggregate.type})" if is_arithmetic else values[function]
