"""Resolve column names and table aliases at one point of a query, by DuckDB's rules."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from sqlglot import exp

from relsql.engines.base import BindError
from relsql.errors import QueryError, suggestion
from relsql.names import distinct_names, fold
from relsql.query.parsing.parse import Unfactorisable


@dataclass(frozen=True)
class NamedExpression:
    """A column's name as the user sees it, and its value as an expression over the base tables."""

    name: str
    value: exp.Expr
    is_computed: bool = True
    """False for a column of `*` that has no expression. A query that uses it is left to the engine."""

    def used(self) -> "NamedExpression":
        """The column itself. Raises `Unfactorisable` if it is not computed."""
        if not self.is_computed:
            raise Unfactorisable(f'it has several columns called "{self.name}"')
        return self


@dataclass(frozen=True)
class Binding:
    """A FROM item's alias, and the columns that it offers."""

    alias: str
    columns: tuple[NamedExpression, ...]


@dataclass(frozen=True)
class Scope:
    """The FROM items that an expression can refer to."""

    bindings: tuple[Binding, ...] = ()
    visible: tuple[NamedExpression, ...] = ()
    """The columns that `*` lists and that an unqualified name can mean. USING hides one of each pair."""

    @classmethod
    def of(cls, alias: str, columns: Sequence[NamedExpression]) -> "Scope":
        """The scope of a single FROM item."""
        return cls((Binding(alias, tuple(columns)),), tuple(columns))

    def __add__(self, other: "Scope") -> "Scope":
        return Scope(self.bindings + other.bindings, self.visible + other.visible)

    def without(self, hidden: Iterable[NamedExpression]) -> "Scope":
        """This scope with the `hidden` columns reachable only by their qualified names."""
        gone = {id(column) for column in hidden}
        return Scope(self.bindings, tuple(column for column in self.visible if id(column) not in gone))

    def binding(self, alias: str) -> Binding | None:
        """The FROM item with this alias, or None. Raises an error if there are several."""
        found = [binding for binding in self.bindings if fold(binding.alias) == fold(alias)]
        if len(found) > 1:
            raise QueryError(f'Two tables are called "{alias}". Give each its own alias with AS.')
        return found[0] if found else None

    def column(self, name: str) -> NamedExpression | None:
        """The column that an unqualified name means, or None. Raises an error if the name is ambiguous."""
        found = self._by_name.get(fold(name), [])
        if len(found) > 1:
            owners = [b.alias for b in self.bindings if any(c is f for c in b.columns for f in found)]
            options = " or ".join(f"{owner}.{name}" for owner in dict.fromkeys(owners))
            raise QueryError(f'The column "{name}" is ambiguous. Write {options}.')
        return found[0].used() if found else None

    def qualified(self, parts: Sequence[str]) -> tuple[NamedExpression, int] | None:
        """The column that `[[database.]schema.]table.column` names, and the number of parts used, or None.

        Any parts left over name fields of a struct.
        """
        for at in range(min(len(parts) - 1, 3)):
            if at and fold(parts[0]) in self._by_name:
                # The first part is a struct column, so the next is its field, even if a table has that name.
                break
            binding = self.binding(parts[at])
            for column in binding.columns if binding else ():
                if fold(column.name) == fold(parts[at + 1]):
                    return column, at + 2
        return None

    def is_ambiguous(self, name: str) -> bool:
        """Whether several columns have this unqualified name."""
        return len(self._by_name.get(fold(name), [])) > 1

    def is_merged(self, name: str) -> bool:
        """Whether USING has hidden a column of this name."""
        held = sum(fold(column.name) == fold(name) for each in self.bindings for column in each.columns)
        return held > len(self._by_name.get(fold(name), []))

    def unknown(self, parts: Sequence[str]) -> BindError:
        """The error to raise for a name that resolves to no column, with the nearest known name as a hint."""
        if len(parts) == 1 and self.binding(parts[0]):
            return BindError(
                f'"{parts[0]}" is a whole row. Name its columns, or write {parts[0]}.*.', names=parts
            )
        if len(parts) == 1:
            hint = suggestion(parts[0], (column.name for column in self.visible))
            return BindError(f'Unknown column "{parts[0]}". {hint}', names=parts)
        if binding := self.binding(parts[-2]):
            hint = suggestion(parts[-1], (column.name for column in binding.columns))
            return BindError(f'"{binding.alias}" has no column "{parts[-1]}". {hint}', names=parts[-2:])
        hint = suggestion(parts[-2], (binding.alias for binding in self.bindings))
        return BindError(f'Unknown table "{parts[-2]}" in {".".join(parts)}. {hint}', names=[parts[-2]])

    @cached_property
    def _by_name(self) -> dict[str, list[NamedExpression]]:
        index: dict[str, list[NamedExpression]] = {}
        for column in self.visible:
            index.setdefault(fold(column.name), []).append(column)
        return index


def renamed(columns: Sequence[NamedExpression], names: Sequence[str]) -> list[NamedExpression]:
    """The columns as seen from outside `AS alias(names...)`: the first ones renamed, and repeats suffixed."""
    merged = [*names[: len(columns)], *(column.name for column in columns[len(names) :])]
    return [
        NamedExpression(name, column.value)
        for name, column in zip(distinct_names(merged), columns, strict=True)
    ]
