"""List the rows of a join that is known to be small, never holding more rows than the result has."""

from collections.abc import Mapping, Sequence

from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.passing import MessagePass


def listed(run: MessagePass, values: Mapping[str, Term], filters: Sequence[Term] = ()) -> str:
    """The values and weights of every join row. `filters` read the root's tables.

    This is Yannakakis's algorithm: the pass has removed the rows with no partner below, so each step
    from the root down only extends rows.
    """
    tree, wanted = run.tree, {**run.join.weight_columns, **values}
    statement = ""
    shown: list[str] = []
    for position, node in enumerate(tree.top_down):
        pending = {key for later in tree.top_down[position + 1 :] for key in tree.separator(later)}
        new = [
            *run.join.own(node, wanted),
            *(key for key in tree.keys(node) if key in pending and key not in shown),
        ]
        old = [name for name in shown if name in wanted or name in pending]
        rows = f"{sql.nested(run.weighed(node, values, () if statement else filters))} AS w"
        joins = []
        if statement:
            above = run.join.workspace.keep("listed", statement)
            joins = [f"JOIN {above} AS a ON {sql.same(tree.separator(node), 'a', 'w')}"]
        statement = sql.select([*(f"a.{name}" for name in old), *(f"w.{name}" for name in new)], rows, joins)
        shown = old + new
    return statement
