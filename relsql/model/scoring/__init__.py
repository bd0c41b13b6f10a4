"""Generate one SQL expression that gives a row's nearest centre, in any of several dialects."""

from collections.abc import Mapping

from relsql.errors import ParameterError, suggestion
from relsql.model.model import Model
from relsql.model.scoring import dialects, lists, terms
from relsql.model.scoring.dialects import DIALECTS
from relsql.model.scoring.terms import least
from relsql.model.vectors import needs_vectors


def expression(model: Model, dialect: str) -> str:
    """Return one SQL expression, over the query's column names, that gives a row's cluster number.

    It gives NULL for a row that lacks a number which the model does not fill in, and for an array of another
    length than the model's.
    """
    name = {"postgresql": "postgres"}.get(dialect.lower(), dialect.lower())
    if name not in DIALECTS:
        raise ParameterError(f'No scoring SQL for "{dialect}". {suggestion(dialect, DIALECTS)}')
    references = dialects.columns(model, name)
    nearest = (lists.nearest if needs_vectors(model) else _nearest_by_terms)(model, references, name)
    if not (test := " AND ".join(dialects.length_tests(model, references, name))):
        return nearest
    if name == "duckdb" and not needs_vectors(model):  # the terms must stay outside a CASE
        return f"({nearest} + CASE WHEN {test} THEN 0 END)"
    return f"CASE WHEN {test} THEN {nearest} END"


def _nearest_by_terms(model: Model, references: Mapping[str, str], dialect: str) -> str:
    reads = [dialects.read(each, references[each.column], dialect) for each in model.inputs]
    columns, tests = zip(*reads, strict=True)
    values = terms.logged(model, terms.filled(model, columns, tests), dialect)
    distances, complete = terms.distances(model, values, dialect), terms.complete(model, tests)
    rules = DIALECTS[dialect]
    if dialect == "duckdb":
        # DuckDB computes a repeated part only once, unless the part is inside a CASE.
        listed = ",\n  ".join(distances)
        return f"(list_position([{listed}], {least(distances)}) - CASE WHEN {complete} THEN 1 END)"
    if rules.pair:
        pair, number = rules.pair
        pairs = [f"\n  {pair.format(distance, cluster)}" for cluster, distance in enumerate(distances)]
        nearest = number.format(least(pairs, rules.least))
    else:
        nearest = terms.first_least(distances, least(distances, rules.least))
    return f"CASE WHEN {complete} THEN {nearest} END"
