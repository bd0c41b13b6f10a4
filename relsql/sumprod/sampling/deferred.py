"""Evaluate on draws the terms that the plan could not put in one node.

Rows are drawn from the join on its keys alone. Each drawn row then gets its deferred terms, and is rejected
if it fails a deferred condition. The rows that pass are exactly a sample of the query's rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from relsql import limits
from relsql.errors import QueryError
from relsql.query.join_tree.tree import JoinTree
from relsql.query.spec import Term
from relsql.sumprod import joining, sql
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.sampling import draws

_LEAST_SHARE = 0.001  # of the draws must pass: limits.REJECTED_DRAWS then leave enough for errors of 1%
_FEWEST_TO_JUDGE = 10_000  # draws, before a share below _LEAST_SHARE is believed


def drawn_rows(
    messages: MessagePass, values: Mapping[str, Term], rate: draws.Rate, rng: np.random.Generator
) -> str:
    """The statement for a Poisson sample, with `draw`, `cell`, `values` and whether the row `passes`.

    A multi-table value is NULL in a row that does not pass, since a condition may be what makes it safe.
    """
    passes = _all_conditions(messages.tree)
    guarded = {name: _only_if(passes, term) for name, term in values.items()}
    columns = guarded | ({"passes": passes} if passes else {})
    parts = draws.poisson(messages, joining.single_table_terms(columns), rate, rng)
    rows = joining.evaluated(draws.assembled(parts), ["draw", "cell"], columns)
    return rows if passes else f"SELECT *, TRUE AS passes FROM {sql.nested(rows)} AS r"


def draws_needed(tree: JoinTree, wanted: float, drawn: int, passed: int) -> int:
    """How many draws would give `wanted` rows, if `passed` of `drawn` did. Refuses too low a share."""
    if drawn >= _FEWEST_TO_JUDGE and passed < _LEAST_SHARE * drawn:
        conditions = [each for each in tree.deferred if each.is_condition]
        labels = " AND ".join(each.term.label for each in conditions)
        raise QueryError(
            f"Only {passed:,} of {drawn:,} random join rows pass {labels}, too few to sample, and the "
            f"join without it has {conditions[0].rows:.3g} rows, too many to search. "
            "Add an equality that narrows the join, such as on a rounded value, or filter the tables."
        )
    return int(min(wanted * drawn / max(passed, 1), limits.REJECTED_DRAWS))


def _all_conditions(tree: JoinTree) -> Term | None:
    """The term, never NULL, for whether a row passes every deferred condition. None if there are none."""
    conditions = [each.term for each in tree.deferred if each.is_condition]
    if not conditions:
        return None
    both = " AND ".join(f"CAST({term.sql} AS BOOLEAN)" for term in conditions)
    return _reading(conditions, f"coalesce({both}, FALSE)")


def _only_if(condition: Term | None, term: Term) -> Term:
    if not (condition and term.inputs):
        return term
    return _reading([term, condition], f"CASE WHEN {condition.sql} THEN {term.sql} END")


def _reading(terms: Sequence[Term], expression: str) -> Term:
    """A term with this SQL, which may read the inputs of all the given terms."""
    inputs = {each.name: each for term in terms for each in term.inputs}
    return replace(terms[0], sql=expression, inputs=tuple(inputs.values()))
