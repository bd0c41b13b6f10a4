"""Label every row of a join, in SQL or in numpy, whichever is quicker. The two give equal results."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from relsql.model import labels
from relsql.model.batches import BatchLabeller
from relsql.model.model import Model
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.statistics.categories import coded
from relsql.sumprod.weighted_join import WeightedJoin
from relsql.sumprod.workspace import Workspace

# A term is one input's part of the distance to one centre.
_FEWEST_TERMS_PER_ROW = 100  # SQL computes fewer in the time that a row takes to reach numpy and return
_FEWEST_TERMS = 10**7  # SQL computes fewer in the time that pyarrow and a second connection take to start


def coded_inputs(model: Model, values: Sequence[Term]) -> dict[str, Term]:
    """Name the terms of the model's inputs, and replace each text by its code.

    A code is found on the text's own table, so once for each row of a lookup and not for each join row.
    """
    return {
        f"x{position}": coded(value, each.categories, position) if each.categories else value
        for position, (each, value) in enumerate(zip(model.inputs, values, strict=True))
    }


def known_bound(join: WeightedJoin) -> int | None:
    """Return a bound on the join's rows if its plan gives a close one, as for a table with its lookups."""
    tree = join.tree
    return tree.node_rows(tree.root) if len(tree.members) == 1 else None


@contextmanager
def labelled_once(
    workspace: Workspace,
    model: Model,
    rows: str,
    size: int,
    inputs: Sequence[str],
    carried: Sequence[str],
    second: bool = False,
) -> Iterator[tuple[Workspace, str]]:
    """Yield a query like that of `labels.labelled`, and the workspace on which it may be run once.

    `size` is about the number of `rows`. Inside the block, nothing may run on the given `workspace` but that.
    """
    engine, terms = workspace.engine, len(model.centers) * len(model.inputs)
    if terms >= _FEWEST_TERMS_PER_ROW and terms * size >= _FEWEST_TERMS:
        named = {f"input{position}": each for position, each in enumerate(inputs)}
        source = sql.select([*carried, *sql.named(named)], f"{sql.nested(rows)} AS r")
        if pipe := engine.pipe(source, list(named), BatchLabeller(model, second), "piped"):
            with pipe as reader:
                results = ["cluster", "distance", *["runner_up"] * second]
                yield Workspace(reader), sql.select([*carried, *results], "piped")
            return
    yield (
        workspace,
        labels.labelled(model, rows, inputs, carried, distributed=engine.distributed, second=second),
    )
