"""What a name means at one point of a query, by DuckDB's rules."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from sqlglot import exp

from relsql.engines.base import BindError
from relsql.errors import QueryError, suggestion
from relsql.names import distinct_names, fold


@dataclass(frozen=True)
class Named:
    """A column of a table or of an opened subquery, as an expression over base tables."""

    name: str
    value: exp.Expr


@dataclass(frozen=True)
class Binding:
    alias: str
    columns: tuple[Named, ...]


@dataclass(frozen=True)
class Scope:
    bindings: tuple[Binding, ...] = ()
    visible: tuple[Named, ...] = ()
    """What `*` lists and a bare name can mean: USING leaves one column of each pair."""

    @classmethod
    def of(cls, alias: str, columns: Sequence[Named]) -> "Scope":
        return cls((Binding(alias, tuple(columns)),), tuple(columns))

    def __add__(self, other: "Scope") -> "Scope":
        return Scope(self.bindings + other.bindings, self.visible + other.visible)

    def without(self, hidden: Iterable[Named]) -> "Scope":
        gone = {id(column) for column in hidden}
        return Scope(self.bindings, tuple(column for column in self.visible if id(column) not in gone))

    def binding(self, alias: str) -> Binding | None:
        found = [binding for binding in self.bindings if fold(binding.alias) == fold(alias)]
        if len(found) > 1:
            raise QueryError(f'Two tables are called "{alias}". Give each its own alias with AS.')
        return found[0] if found else None

    def column(self, name: str) -> Named | None:
        found = self._by_name.get(fold(name), [])
        if len(found) > 1:
            owners = [b.alias for b in self.bindings if any(c is f for c in b.columns for f in found)]
            options = " or ".join(f"{owner}.{name}" for owner in dict.fromkeys(owners))
            raise QueryError(f'The column "{name}" is ambiguous. Write {options}.')
        return found[0] if found else None

    def qualified(self, parts: Sequence[str]) -> tuple[Named, int] | None:
        """The column that `[[database.]schema.]table.column` names, and how many parts that took."""
        for at in range(min(len(parts) - 1, 3)):
            if at and fold(parts[0]) in self._by_name:
                break  # a struct's field, which may share its name with a table
            binding = self.binding(parts[at])
            for column in binding.columns if binding else ():
                if fold(column.name) == fold(parts[at + 1]):
                    return column, at + 2
        return None

    def is_merged(self, name: str) -> bool:
        """Whether USING has hidden a column of this name."""
        held = sum(fold(column.name) == fold(name) for each in self.bindings for column in each.columns)
        return held > len(self._by_name.get(fold(name), []))

    def unknown(self, parts: Sequence[str]) -> BindError:
        if len(parts) == 1 and self.binding(parts[0]):
            return BindError(
                f'"{parts[0]}" is a whole row. Name its columns, or write {parts[0]}.*.', names=parts
            )
        if fold(parts[-1]) == "rowid":
            return BindError("rowid cannot be read. Number the rows with row_number() in a subquery.")
        if len(parts) == 1:
            hint = suggestion(parts[0], (column.name for column in self.visible))
            return BindError(f'Unknown column "{parts[0]}". {hint}', names=parts)
        if binding := self.binding(parts[-2]):
            hint = suggestion(parts[-1], (column.name for column in binding.columns))
            return BindError(f'"{binding.alias}" has no column "{parts[-1]}". {hint}', names=parts[-2:])
        hint = suggestion(parts[-2], (binding.alias for binding in self.bindings))
        return BindError(f'Unknown table "{parts[-2]}" in {".".join(parts)}. {hint}', names=[parts[-2]])

    @cached_property
    def _by_name(self) -> dict[str, list[Named]]:
        index: dict[str, list[Named]] = {}
        for column in self.visible:
            index.setdefault(fold(column.name), []).append(column)
        return index


def renamed(columns: Sequence[Named], names: Sequence[str]) -> list[Named]:
    """The columns as seen from outside `AS alias(names...)`."""
    merged = [*names[: len(columns)], *(column.name for column in columns[len(names) :])]
    return [Named(name, column.value) for name, column in zip(distinct_names(merged), columns, strict=True)]
