"""Users' names and text in SQL: how they are quoted, and when two names are the same."""

from collections.abc import Iterable, Sequence
from string import ascii_lowercase, ascii_uppercase

_ASCII_LOWER = str.maketrans(ascii_uppercase, ascii_lowercase)


def quoted(*parts: str) -> str:
    """A name as a quoted identifier of DuckDB, SQLite or PostgreSQL. Several parts make a qualified name.

    >>> print(quoted("main", 'the "best" rows'))
    "main"."the ""best"" rows"
    """
    return ".".join('"' + part.replace('"', '""') + '"' for part in parts)


def literal(text: str | None) -> str:
    """Text as a string constant, or NULL for None.

    Values are written into statements, not bound, because binding one makes DuckDB import pandas.
    """
    return "NULL" if text is None else "'" + text.replace("'", "''") + "'"


def fold(name: str) -> str:
    """The form in which DuckDB compares names. It ignores the case of ASCII letters only, so É is not é."""
    return name.translate(_ASCII_LOWER)


def matching(name: str, known: Iterable[str]) -> list[str]:
    """The known names that a user may mean by `name`, ignoring case only as far as is needed to find one.

    Names that DuckDB takes for the same come first. Only if there is none is the case of letters
    beyond ASCII ignored too.

    >>> matching("δ", ["Δ", "δ"]), matching("été", ["Été"]), matching("x", ["y"])
    (['δ'], ['Été'], [])
    """
    known = list(known)
    same = [each for each in known if fold(each) == fold(name)]
    return same or [each for each in known if each.lower() == name.lower()]


def pair_names(wanted: Sequence[str], available: Sequence[str]) -> dict[str, str]:
    """Map each wanted name to the available name that means the same, leaving out those that have none.

    Case is ignored, except where it alone tells two names apart, so no available name is used twice.

    >>> pair_names(["Total", "kind=a", "kind=A"], ["total", "kind=A"])
    {'kind=A': 'kind=A', 'Total': 'total'}
    """
    spelled_alike = set(wanted) & set(available)
    pairs = {name: name for name in wanted if name in spelled_alike}
    unused = [name for name in available if name not in spelled_alike]
    for name in wanted:
        if name not in pairs and (candidates := matching(name, unused)):
            pairs[name] = candidates[0]
            unused.remove(candidates[0])
    return pairs


def distinct_names(names: Iterable[str]) -> list[str]:
    """The names with a suffix on each repeat, as DuckDB gives the columns of a subquery.

    >>> distinct_names(["x", "X", "x"])
    ['x', 'X_1', 'x_2']
    """
    taken: dict[str, str] = {}
    for name in names:
        candidate, repeat = name, 0
        while fold(candidate) in taken:
            repeat += 1
            candidate = f"{name}_{repeat}"
        taken[fold(candidate)] = candidate
    return list(taken.values())
