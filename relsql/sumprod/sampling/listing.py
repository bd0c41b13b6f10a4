"""List the rows of a join that is known to be small, never holding more rows than the result has."""

from collections.abc import Mapping, Sequence

from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.passing import MessagePass


def listed(messages: MessagePass, values: Mapping[str, Term], filters: Sequence[Term] = ()) -> str:
    """The statement that gives the values and weights of every join row. `filters` read the root's tables.

    This is Yannakakis's algorithm: the messages have removed the rows with no partner below, so each join
    from the root down only extends rows.
    """
    tree, join = messages.tree, messages.join
    wanted = {**join.weight_columns, **values}
    statement = ""
    columns: list[str] = []
    for position, node in enumerate(tree.top_down):
        later_keys = {key for later in tree.top_down[position + 1 :] for key in tree.separator(later)}
        new_keys = [key for key in tree.keys(node) if key in later_keys and key not in columns]
        new = [*join.own(node, wanted), *new_keys]
        old = [name for name in columns if name in wanted or name in later_keys]
        rows = messages.extended_rows(node, values, filters if node == tree.root else ())
        joins = []
        if statement:
            above = join.workspace.keep("listed", statement)
            joins = [f"JOIN {above} AS a ON {sql.same(tree.separator(node), 'a', 'w')}"]
        selected = [*(f"a.{name}" for name in old), *(f"w.{name}" for name in new)]
        statement = sql.select(selected, f"{sql.nested(rows)} AS w", joins)
        columns = old + new
    return statement
