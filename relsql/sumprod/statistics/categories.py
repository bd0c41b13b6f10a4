"""Text features. A row's category is one small integer, which says which 0/1 coordinate is 1."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from shlex import quote

from relsql import limits
from relsql.errors import DataError
from relsql.names import literal
from relsql.query.spec import Term
from relsql.sumprod import scan, sql
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.statistics.moments import JoinMoments
from relsql.sumprod.statistics.pilot import Pilot
from relsql.sumprod.weighted_join import WeightedJoin

_FEW_CATEGORIES = 50  # so many are plausible even in a join with hardly more rows

Shares = dict[str | None, float]
"""Each value's share of the join, in sorted order with NULL last."""


class Finder:
    """Finds the exact list of each text's values in the join, mostly from the pass that takes the moments.

    That pass groups by `keys`. Hashing text is slow, so the values that the pilot saw in the join are
    grouped as one, and a lookup that has no others is left out. Shares are then not known, and are given as
    equal, so that the draws do not depend on which rows the pilot saw.
    """

    def __init__(self, join: WeightedJoin, texts: Mapping[str, Term], pilot: Pilot) -> None:
        self._texts, self._seen = texts, pilot.seen
        tree = join.tree
        at_root = [name for name, term in texts.items() if tree.node_of[term.table] == tree.root]
        self._settled = [name for name in at_root if self._has_only_seen_values(join, name)]
        grouped = pilot.groupable([name for name in at_root if name not in self._settled])
        self.keys = {name: self._key(name) for name in grouped}

    def shares(
        self,
        join: WeightedJoin,
        moments: JoinMoments,
        rows: int,
        known: Mapping[str, Sequence[str | None]] | None,
    ) -> dict[str, Shares]:
        """The categories of each text, with their shares of the join's weight.

        A text that the pass could not group by takes a pass of its own. `known` holds a model's categories,
        by feature: if it is given, only those are listed.
        """
        found = {}
        for name, term in self._texts.items():
            if name in moments.texts or name in self._settled:
                weights = self._with_seen(name, moments.texts.get(name), moments.mass)
            elif known:
                by_code = _weights(join, coded(term, known[name], 0))
                weights = {value: by_code.get(code, 0.0) for code, value in enumerate(known[name])}
            else:
                weights = _weights(join, term)
            if not known:
                _check_not_identifier(name, len(weights), rows)
            values = known[name] if known else sorted(weights, key=_null_last)
            found[name] = {value: weights.get(value, 0.0) / moments.mass for value in values}
        return found

    def _is_seen(self, name: str) -> Term:
        return is_among(self._texts[name], self._seen[name])

    def _has_only_seen_values(self, join: WeightedJoin, name: str) -> bool:
        term = self._texts[name]
        if name not in self._seen or term.inputs or term.table == join.tree.root:
            return False
        others = scan.scan(join.tree.query, term.table, {}, [self._is_seen(name).wrap("NOT {}")])
        return not join.workspace.exceeds(others, 0)

    def _key(self, name: str) -> Term:
        """The text, with the first of the values that the pilot saw in place of all of them."""
        term = self._texts[name]
        if name not in self._seen:
            return term
        first = f"CAST({literal(min(self._seen[name], key=_null_last))} AS TEXT)"
        key = f"CASE WHEN {self._is_seen(name).sql} THEN {first} ELSE {term.sql} END"
        return replace(term, sql=f"(({key}) COLLATE c)")

    def _with_seen(self, name: str, grouped: Shares | None, mass: float) -> Shares:
        """Each value's weight, or equal weights if some values were grouped as one."""
        values = {*(grouped or ()), *self._seen.get(name, ())}
        return dict.fromkeys(values, mass / len(values)) if name in self._seen else dict(grouped or {})


def check_width(features: int, categories: Mapping[str, Shares]) -> None:
    """Refuse categories that give a point too many coordinates."""
    width = features + sum(len(each) - 1 for each in categories.values())
    if width > limits.FEATURES:
        raise DataError(
            f"The categories make {width:,} features, over the limit of {limits.FEATURES:,}. Select fewer."
        )


def _null_last(value: str | None) -> tuple[bool, str]:
    return value is None, value or ""


def is_among(text: Term, values: Collection[str | None]) -> Term:
    """The condition, never NULL, that a text is one of these values."""
    listed = ", ".join(sorted(literal(value) for value in values if value is not None))
    if not listed:
        return text.wrap("({} IS NULL)")
    return replace(text, sql=f"coalesce({text.sql} IN ({listed}), {'TRUE' if None in values else 'FALSE'})")


def coded(text: Term, levels: Sequence[str | None], position: int) -> Term:
    """The term for a text's position in `levels`, which is `len(levels)` for any other text."""
    alias = f"_d{position}"
    rows = [(f"CAST({literal(value)} AS TEXT)", str(code)) for code, value in enumerate(levels)]
    codes = sql.values(["__value", "__code"], rows, alias)
    lookup = f"LEFT JOIN {codes} ON {alias}.__value IS NOT DISTINCT FROM {text.sql}"
    return replace(text, sql=f"coalesce({alias}.__code, {len(levels)})", joins=(*text.joins, lookup))


def _weights(join: WeightedJoin, term: Term) -> dict:
    """The join's weight for each value of the term. It stops one value past the limit on categories."""
    with join.workspace.scope():
        totals = MessagePass(join, by={"g0": term}).result()
        return dict(join.workspace.rows(f"{totals}\nLIMIT {limits.CATEGORIES + 1}"))


def _check_not_identifier(name: str, values: int, rows: int) -> None:
    if values > limits.CATEGORIES or (values > _FEW_CATEGORIES and values > rows / 2):
        many = f"over {limits.CATEGORIES:,}" if values > limits.CATEGORIES else f"{values:,}"
        raise DataError(
            f'"{name}" has {many} distinct values in {rows:,} rows, so it looks like an identifier and not a '
            f"category. Carry it along with --id {quote(name)}, group its values with CASE, "
            "or cast it if it is a number."
        )
