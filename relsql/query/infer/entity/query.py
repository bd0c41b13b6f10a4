"""Put together the query for an entity, and tell the user what went into it."""

import logging
import shlex
from collections.abc import Sequence

from relsql.engines.base import Engine
from relsql.errors import DataError, QueryError
from relsql.query.infer import value_links
from relsql.query.infer.entity.activity import add_activity
from relsql.query.infer.entity.attributes import FARTHEST, add_attributes
from relsql.query.infer.entity.draft import Draft
from relsql.query.infer.entity.referrers import referring_paths
from relsql.query.infer.entity.schema import Schema
from relsql.query.infer.keys import key_of
from relsql.query.infer.tables import chosen_tables, declared_neighbours, listed, usual_tables
from relsql.query.infer.values import Values
from relsql.query.infer.write import column

log = logging.getLogger("relsql")


def entity_query(engine: Engine, entity: str, only: Sequence[str] | None) -> tuple[str, list[str]]:
    """The SQL of a query with one row for each row of the table `entity`, and the names of its id columns.

    The query reads that table and those named in `only`, or else all tables. It is also logged.
    """
    own = chosen_tables(engine, [entity])
    [table] = own
    if own[table].remote and not only:
        only = _worth_copying(engine, table)
    values = Values(engine, own | chosen_tables(engine, only))
    if not values.rows(table):
        raise DataError(f"The table {table} has no rows. Load it, or give another --entity.")
    schema, draft = Schema(values), Draft(table, engine.catalog.names())
    key = _key(schema, table)
    for each in key:
        draft.select(column(table, each), each, is_column=True)
    add_attributes(draft, schema, key)
    paths, surplus = referring_paths(schema, table)
    add_activity(draft, schema, paths, one_recency=bool(surplus))
    if len(draft.outputs) == len(key):
        raise QueryError(
            f"Nothing describes the rows of {table}: it has no number, date or text with few values that "
            "varies, and no other table was found to refer to it. Give --query."
        )
    _report_tables(schema, draft, surplus)
    ids = f", with --id {shlex.quote(','.join(key))}" if key else ""
    log.warning(
        "This query gives one row for each row of %s. To edit it, use --query%s:\n%s", table, ids, draft.sql()
    )
    return draft.sql(), list(key)


def _worth_copying(engine: Engine, table: str) -> list[str] | None:
    """The tables of a server that declared keys put near the entity, or None if it has no such keys.

    To look for other links, every table would have to be copied.
    """
    usual, near = usual_tables(engine), declared_neighbours(engine, table, FARTHEST)
    if not (chosen := [name for name in usual if name in near]):
        return None
    if unread := [name for name in usual if name not in near and name != table]:
        log.warning(
            "Not read, as no declared key puts them near %s: %s. Choose tables with --tables.",
            table,
            listed(unread),
        )
    return chosen


def _key(schema: Schema, table: str) -> tuple[str, ...]:
    """The columns that name the entity's rows, with a warning if there are none or if they repeat."""
    targets = (link.target_columns for link in schema.referrers(table))
    found = key_of(schema.values, table) or next(targets, ())
    key = tuple(schema.values.column(table, each).name for each in found)
    if not key:
        log.warning("%s has no key, so its rows have no id. predict --keep writes other columns.", table)
    elif not schema.values.is_unique(table, key):
        log.warning(
            "%s repeats values of %s. Each row stays, with its key's aggregates.", table, ", ".join(key)
        )
    return key


def _report_tables(schema: Schema, draft: Draft, surplus: Sequence[str]) -> None:
    """Log the links that rest on values alone, and the tables that the query leaves out."""
    value_links.report(link for link in dict.fromkeys(draft.links) if link in schema.by_value)
    if surplus:
        log.warning("Left out, to keep the features few: %s. Choose tables with --tables.", listed(surplus))
    used = {draft.table, *surplus, *(table for link in draft.links for table in (link.table, link.target))}
    if unused := [table for table in schema.values.tables if table not in used]:
        log.warning(
            "Left out, as no link was found by which they describe %s: %s.", draft.table, listed(unused)
        )
