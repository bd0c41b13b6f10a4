"""The options that commands share, and their translation into API arguments."""

import re
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import click

import relsql
from relsql.cli import console
from relsql.files import Location

Options = dict[str, Any]


def bundle(*decorators: Callable) -> Callable:
    """Combine click's decorators into one, which adds their options in the order given."""

    def decorate(command: Callable) -> Callable:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _choice(name: str, *values: str, help: str) -> Callable:
    """Make an option that takes one of `values`. The first is the default."""
    return click.option(name, type=click.Choice(values), default=values[0], show_default=True, help=help)


def parse_k(context: click.Context, parameter: click.Parameter, text: str | None) -> int | range | None:
    """Read the value of -k: a whole number, or an inclusive range such as 2..12."""
    if text is None:
        return None
    if not (match := re.fullmatch(r"\s*(-?\d{1,9})(?:\.\.(\d{1,9}))?\s*", text)):
        raise click.BadParameter("give a whole number, or a range such as 2..12.")
    return range(int(match[1]), int(match[2]) + 1) if match[2] else int(match[1])


def _names(context: click.Context, parameter: click.Parameter, lists: Sequence[str]) -> list[str] | None:
    """Read a repeatable option whose values are lists of names, separated by commas."""
    return [name.strip() for each in lists for name in each.split(",")] or None


def _logged(context: click.Context, parameter: click.Parameter, lists: Sequence[str]) -> Any:
    names = _names(context, parameter, lists)
    if names == [""]:  # none, in place of those of --init
        return None
    return "auto" if names == ["auto"] else names


def _feature_weights(context: click.Context, parameter: click.Parameter, pairs: Sequence[str]) -> Any:
    weights = {}
    for pair in pairs:
        name, _, number = (part.strip() for part in pair.rpartition("="))
        try:
            if not name or name in weights:
                raise ValueError
            weights[name] = float(number)
        except ValueError:
            raise click.BadParameter(f"give NAME=W, as in age=2, each name once, not {pair!r}.") from None
    return weights or None


model = click.argument("model", type=click.Path())
seed = click.option(
    "--seed", type=int, default=0, show_default=True, help="One seed and input give one result."
)
keep = click.option(
    "--keep", metavar="COLUMNS", multiple=True, help="More columns to carry along, such as o.order_id."
)
force = click.option("--force", is_flag=True, help="Enumerate the join however large it is.")
escape_formulas = click.option(
    "--escape-formulas", is_flag=True, help="In CSV, put ' before text that a spreadsheet would run."
)
weight = click.option("--weight", metavar="EXPR", help="A non-negative row weight.")
per = click.option("--per", metavar="ALIAS", help="Count every row of this table equally.")
distance = _choice("--distance", "euclidean", "cosine", help="With cosine, only a row's direction counts.")
trim = click.option("--trim", type=float, metavar="SHARE", help="Set aside this share of the farthest rows.")
scaling = bundle(
    _choice(
        "--scale", "standard", "none", help="Scale each feature by its mean and deviation over the join."
    ),
    _choice("--nulls", "drop", "mean", "error", help="What to do with NULL, NaN and infinite features."),
)
verbosity = bundle(
    click.option("--quiet", is_flag=True, help="No progress or warnings."),
    click.option("--verbose", is_flag=True, help="Log each statement with its time."),
)
source = bundle(
    click.argument("source", required=False),
    click.option("--query", metavar="SQL", help="The SELECT whose rows are meant. Inferred if left out."),
    click.option(
        "--query-file", metavar="FILE", type=click.File("rb"), help="Read the query from a file, or from -."
    ),
    click.option("--query-dialect", metavar="NAME", help="The query's SQL dialect.  [default: duckdb]"),
    click.option("--table", "added", metavar="NAME=PATH", multiple=True, help="Add a table. Repeatable."),
    click.option("--tables", "only", metavar="A,B", help="With no query, join just these tables."),
    click.option("--entity", metavar="TABLE", help="With no query, one row for each row of this table."),
    _choice("--engine", "duckdb", "spark", help="Where the SQL runs."),
    click.option("--master", metavar="URL", help="The Spark master.  [default: a local session]"),
    click.option("--threads", type=click.IntRange(min=1), help="The engine's threads.  [default: all cores]"),
    click.option(
        "--memory-limit", metavar="SIZE", help="The engine's memory, such as 4GB. It spills the rest."
    ),
    click.option("--temp-dir", metavar="DIR", help="Where the engine spills."),
    click.option("--csv-encoding", metavar="NAME", help="The encoding of CSV files, such as cp1250."),
    click.option("--csv-delimiter", metavar="CHAR", help="Their delimiter: one character, or tab."),
    click.option("--csv-decimal", metavar="CHAR", help="Their decimal mark: . or ,"),
    click.option("--csv-date-format", metavar="FORMAT", help="Their dates' format, such as %d/%m/%Y."),
    click.option("--csv-header-line", type=int, metavar="N", help="The line of their header; 0 for none."),
    click.option(
        "--csv-null", "csv_null_values", metavar="TEXT", multiple=True, help="A value that means missing."
    ),
    click.option(
        "--csv-text", "csv_text_columns", metavar="COLUMN", multiple=True, help="A column to keep as text."
    ),
    verbosity,
)
coreset = bundle(
    seed,
    scaling,
    weight,
    per,
    click.option(
        "--id",
        "ids",
        metavar="COLUMNS",
        multiple=True,
        callback=_names,
        help="Selected columns that name a row. They are carried along, not clustered.",
    ),
    click.option(
        "--log",
        metavar="COLUMNS",
        multiple=True,
        callback=_logged,
        help="Cluster the logarithm of these columns; with auto, of the heavily skewed ones.",
    ),
    click.option(
        "--feature-weight",
        "feature_weights",
        metavar="NAME=W",
        multiple=True,
        callback=_feature_weights,
        help="Multiply a column's scaled values by W. Repeatable.",
    ),
    _choice("--weighting", "sampled", "balls", help="How the coreset is weighted."),
    click.option(
        "--coreset-size", type=int, metavar="N", help="The paper's k′.  [default: k·log₂ N, capped]"
    ),
    click.option(
        "--sample-size", type=int, metavar="N", help="Draws in a pool.  [default: 120,000 + 3,000·k, capped]"
    ),
    click.option("--epsilon", type=float, help="For balls: each gets 30/ε² test points.  [default: 0.5]"),
    click.option("--delta", type=float, help="For balls: the accuracy of their sizes.  [default: 0.5]"),
    click.option(
        "--test-points", type=int, metavar="N", help="For balls: test points in each, in place of ε."
    ),
)


def output_format(*values: str) -> Callable:
    """Make a command's --format option, whose default is the first value, and the options of its formats."""
    choice = _choice("--format", *values, help="How the result is printed.")
    return bundle(choice, escape_formulas) if "csv" in values else choice


def open_join(
    options: Options,
    model: "relsql.KMeans | None" = None,
    *,
    keep: Sequence[str] = (),
    output: str | None = None,
) -> "relsql.Join":
    """Set up logging and open the source. A model's saved query is used unless another is given.

    Under a model's SQL the engine opens no file but those needed, so pass `keep` and any `output` it writes.
    """
    from relsql.api.confined import ConfinedJoin  # late, because it imports DuckDB

    console.log_to_stderr(options["quiet"], options["verbose"])
    query, dialect = _query(options), options["query_dialect"] or "duckdb"
    if query is None and model and not options["only"] and options["entity"] is None:
        query, dialect = model.query_, model.to_dict()["dialect"]
    row_weight = options.get("weight") or (model.weight if model else None)
    return ConfinedJoin(
        options["source"],
        query,
        expressions=[*keep, row_weight] if row_weight else keep,
        output=output,
        tables=_added_tables(options["added"]),
        only=[name.strip() for name in options["only"].split(",")] if options["only"] else None,
        entity=options["entity"],
        dialect=dialect,
        csv=csv_options(options, model),
        **{name: options[name] for name in ("engine", "master", "threads", "memory_limit", "temp_dir")},
    )


def csv_options(options: Options, model: "relsql.KMeans | None" = None) -> "relsql.CsvOptions":
    """Collect the --csv-* options. Each that is not given is as a model remembers it."""
    values = {field.name: options[f"csv_{field.name}"] for field in fields(relsql.CsvOptions)}
    given = {name: value for name, value in values.items() if value not in (None, ())}
    return replace(model.csv_ if model else relsql.CsvOptions(), **given)


def estimator(options: Options, **parameters: Any) -> "relsql.KMeans":
    """Make a `KMeans` from the options that are named like its parameters, and from `parameters`."""
    from_options = {
        name: options[name] for name in relsql.KMeans().get_params() if options.get(name) is not None
    }
    return relsql.KMeans(**from_options | parameters, random_state=options["seed"])


def inherit(options: Options, earlier: "relsql.KMeans") -> Options:
    """Take the options that say what is clustered from an earlier model, unless the user gave them."""
    source_of = click.get_current_context().get_parameter_source
    unset = [
        name
        for name in ("scale", "nulls", "weight", "per", "log", "trim", "feature_weights", "distance")
        if source_of(name) is click.core.ParameterSource.DEFAULT
    ]
    return options | {name: getattr(earlier, name) for name in unset}


def inputs(options: Options, join: "relsql.Join") -> list[Location]:
    """List the files that the command reads, which its output must not replace."""
    named = [options.get("model"), getattr(options["query_file"], "name", None)]
    return [*join._engine.catalog.files(), *(name for name in named if isinstance(name, str))]


def _query(options: Options) -> str | None:
    """Return the text of --query or --query-file, or None if neither was given."""
    if not (file := options["query_file"]):
        return options["query"]
    if options["query"] is not None:
        raise click.UsageError("Give --query or --query-file, not both.")
    from relsql.api import query_files  # late, because it imports DuckDB

    return query_files.decode(file.read(), str(file.name))


def _added_tables(pairs: tuple[str, ...]) -> dict[str, str]:
    """Parse the NAME=PATH values of --table."""
    tables = {}
    for pair in pairs:
        name, _, path = pair.partition("=")
        if not name or not path or name in tables:
            raise click.UsageError(f"--table takes NAME=PATH, each name once, not {pair!r}.")
        tables[name] = path
    return tables
