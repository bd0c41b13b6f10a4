"""What a PostgreSQL database declares: its tables, their columns and keys, and what reading one involves."""

from collections import Counter
from dataclasses import dataclass

from relsql.errors import SourceError
from relsql.names import fold, literal, quoted
from relsql.sources.postgres.connection import Connection

_TABLES = """
SELECT c.oid::int8, nspname::text, relname::text,
  nspname = ANY (current_schemas(false)) AND pg_table_is_visible(c.oid),
  relkind IN ('v', 'm') OR c.oid IN (SELECT inhrelid FROM pg_inherits)
    OR c.oid IN (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'e'),
  has_schema_privilege(n.oid, 'USAGE') AND has_any_column_privilege(c.oid, 'SELECT')
FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND nspname !~ '^pg_' AND nspname <> 'information_schema'
ORDER BY nspname, relname"""

_KEY_COLUMNS = """ARRAY(SELECT attname::text FROM unnest({0}) WITH ORDINALITY k(number, place)
  JOIN pg_attribute ON attrelid = {1} AND attnum = number ORDER BY place)"""
_KEYS = f"""
SELECT conrelid::int8, {_KEY_COLUMNS.format("conkey", "conrelid")},
  confrelid::int8, {_KEY_COLUMNS.format("confkey", "confrelid")}
FROM pg_constraint
WHERE contype = 'p' OR contype = 'f' AND conparentid = 0 ORDER BY conrelid, conkey, conname"""

# Each domain is replaced by its base type and each array by its element, until neither is left.
_FIELDS = """
WITH RECURSIVE resolved AS (
  SELECT attnum, atttypid AS type, atttypmod AS modifier, 0 AS depth FROM pg_attribute
  WHERE attrelid = {oid} AND attnum > 0 AND NOT attisdropped
  UNION ALL
  SELECT attnum, greatest(typbasetype, CASE WHEN typtype <> 'd' THEN typelem END),
    greatest(modifier, typtypmod), depth + (typtype <> 'd')::int
  FROM resolved JOIN pg_type t ON t.oid = type WHERE typtype = 'd' OR typcategory = 'A'
)
SELECT attname::text, CASE typtype WHEN 'b' THEN typname::text WHEN 'e' THEN 'enum' ELSE '' END,
  format_type(atttypid, atttypmod), modifier, depth,
  ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = type ORDER BY enumsortorder),
  coalesce((SELECT collisdeterministic FROM pg_collation c WHERE c.oid = attcollation), true),
  has_column_privilege(attrelid, attnum, 'SELECT')
FROM resolved JOIN pg_type t ON t.oid = type JOIN pg_attribute USING (attnum)
WHERE attrelid = {oid} AND typtype <> 'd' AND typcategory <> 'A' ORDER BY attnum"""

# A table's partitions and children, and whatever a view reads. Views are stored as trees that name their
# tables and functions by number, even the built-in ones that pg_depend leaves out.
_INVOLVED = r"""
WITH RECURSIVE involved(id) AS (
  SELECT {oid}::oid
  UNION
  SELECT part FROM involved, LATERAL (
    SELECT inhrelid FROM pg_inherits WHERE inhparent = id
    UNION ALL
    SELECT (regexp_matches(ev_action::text, ':relid (\d+)', 'g'))[1]::oid
    FROM pg_rewrite JOIN pg_class v ON v.oid = ev_class WHERE ev_class = id AND relkind = 'v'
  ) AS parts(part)
)
SELECT {items} FROM involved JOIN pg_class c ON c.oid = id
LEFT JOIN pg_rewrite ON ev_class = id AND relkind = 'v' AND ev_type = '1'"""
_TRAITS = r"""
coalesce(sum(pg_relation_size(id)), 0)::int8, bool_or(relkind IN ('v', 'f')), bool_or(relrowsecurity),
max(greatest(
  CASE WHEN relkind = 'f' OR ev_action::text ~ 'TABLESAMPLE' THEN 'v'
    WHEN relrowsecurity OR ev_action::text ~ 'SQLVALUEFUNCTION|COERCEVIAIO' THEN 's' ELSE 'i' END,
  (SELECT max(provolatile::text) FROM regexp_matches(ev_action::text, '(?:funcid|fnoid) (\d+)', 'g') f(found)
   JOIN pg_proc p ON p.oid = found[1]::oid)))"""
# The catalogs are read from the snapshot, whereas these functions see the present. A partition that was
# created since has no row that the snapshot sees. Before version 14, there is no column inhdetachpending.
_REWRITTEN = """
bool_or(relfilenode NOT IN (0, coalesce(pg_relation_filenode(id), 0))
  OR relkind = 'p' AND ARRAY(
    SELECT inhrelid FROM pg_inherits i
    WHERE inhparent = id AND to_jsonb(i) ->> 'inhdetachpending' IS DISTINCT FROM 'true' ORDER BY 1
  ) <> ARRAY(
    SELECT p.oid FROM pg_partition_tree(id) JOIN pg_class p ON p.oid = relid WHERE level = 1 ORDER BY 1))
OR to_regclass({name})::oid <> {oid}"""


@dataclass(frozen=True)
class Entry:
    """A table or view, as the database lists it."""

    oid: int
    schema: str
    name: str
    visible: bool
    """Whether the search path finds it without its schema."""
    derived: bool
    """Whether it repeats other tables' rows, as a view or a partition does, or belongs to an extension."""
    readable: bool


@dataclass(frozen=True)
class Field:
    """A column as PostgreSQL has it."""

    name: str
    sql: str
    """PostgreSQL's expression for it."""
    base: str
    """The internal name of its type, beneath any domains and arrays: int4, say, or "enum" for any enum."""
    declared: str
    modifier: int
    depth: int
    """How many array types are wrapped around `base`."""
    labels: tuple[str, ...]
    bytewise: bool
    """False under a collation in which different strings can be equal."""
    refusal: str | None
    """The error for any use of the column, if it cannot be read."""


@dataclass(frozen=True)
class Table:
    """A table or view in the current snapshot."""

    oid: int
    sql: str
    """Its quoted name."""
    item: str
    """The FROM item that the fields' expressions read."""
    origin: str
    fields: tuple[Field, ...]
    size: int
    """The bytes on the server's disk of all the tables that it involves."""
    computed: bool
    """Whether it involves a view or a foreign table, whose rows have no stored order."""
    row_security: bool
    volatility: str
    """As for PostgreSQL's functions: "i" if its rows depend on the snapshot alone, "s" if they also depend on
    the transaction, as through now(), and "v" if they may differ at every reading.
    """

    def was_rewritten(self, connection: Connection) -> bool:
        """Whether it was truncated, rewritten, replaced or repartitioned, which no snapshot hides."""
        items = _REWRITTEN.format(name=literal(self.sql), oid=self.oid)
        return bool(connection.rows(_INVOLVED.format(oid=self.oid, items=items), self.origin)[0][0])


def entries(connection: Connection) -> list[Entry]:
    return [Entry(*row) for row in connection.rows(_TABLES)]


def keys(connection: Connection) -> list[tuple[int, list[str], int, list[str]]]:
    """Each declared key: its table and columns, and those that it refers to. A primary key refers to 0."""
    return connection.rows(_KEYS)


def describe(connection: Connection, sql: str, origin: str) -> Table:
    """Describe the table or view that the name `sql` means to PostgreSQL. Messages call it `origin`."""
    found = connection.rows(f"SELECT oid::int8 FROM pg_class WHERE oid = to_regclass({literal(sql)})", origin)
    if not found:
        raise SourceError(f"{origin} was dropped or replaced. Try again, or change the query.")
    [(oid,)] = found
    rows = connection.rows(_FIELDS.format(oid=oid), origin)
    if not any(row[-1] for row in rows):
        reason = "permission denied. Ask its owner to GRANT SELECT on it" if rows else "it has no columns"
        raise SourceError(f"Cannot read {origin}: {reason}.")
    spellings = Counter(fold(row[0]) for row in rows)
    fields: dict[str, Field] = {}
    for name, base, declared, modifier, depth, labels, bytewise, readable in rows:
        refusal, column = None, f'Cannot read the column "{name}" of {origin}'
        if not readable:
            refusal = f"{column}: permission denied. Leave it out, or ask its owner to GRANT SELECT on it."
        elif spellings[fold(name)] > 1:
            refusal = f"{column}, since another's name differs only in case. Rename one of them in a view."
        field = Field(name, quoted(name), base, declared, modifier, depth, tuple(labels), bytewise, refusal)
        fields.setdefault(fold(name), field)
    [traits] = connection.rows(_INVOLVED.format(oid=oid, items=_TRAITS), origin)
    return Table(oid, sql, sql, origin, tuple(fields.values()), *traits)
