"""The commands. Each gets the options that it shares with other commands in `flags`."""

from dataclasses import asdict
from typing import Any

import click

import relsql as api
from relsql.cli import centres, console, options, show
from relsql.files import check_output


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="relsql")
def relsql() -> None:
    """k-means over a SQL join, without computing the join.

    SOURCE is a database file, a table's file, a folder or a glob, on disk or at a URL such as s3://...,
    or a postgresql:// URI.
    """


@relsql.command()
@click.option(
    "-k", "k", metavar="K", callback=options.parse_k, help="Clusters; or a range, 2..12, to keep the best."
)
@click.option("--output", type=click.Path(), help="Save the model here.")
@click.option("--init", metavar="MODEL", help="Start from this model's centres, and keep their numbers.")
@click.option("--relocate", is_flag=True, help="With --init, give an empty cluster a new centre.")
@click.option("--n-init", type=int, metavar="N", help="Keep the best of N searches.  [default: 1]")
@options.trim
@options.distance
@click.option("--approximate", is_flag=True, help="Estimate the count and the scaling, to save a pass.")
@click.option("--no-refine", is_flag=True, help="Return the solution on the coreset as it is.")
@options.output_format("table", "json", "csv")
@options.coreset
@options.source
def cluster(
    k: int | range | None, output: str | None, init: str | None, no_refine: bool, **flags: Any
) -> None:
    """Find the centres, sizes and cost."""
    earlier = api.KMeans.load(init) if init else None
    if earlier:
        flags = options.inherit(flags, earlier)
        if k is None:
            k = earlier.n_clusters_
    if k is None:
        raise click.UsageError("Say how many clusters with -k, as in -k 8 or -k 2..12.")
    model = options.estimator(flags, n_clusters=k, init=earlier, refine=not no_refine)
    with options.open_join(flags, earlier) as join, console.progress(flags["quiet"]) as progress:
        if output:
            check_output(output, options.inputs(flags, join))
        model.fit(join, progress=progress)
    if output:
        model.save(output)
    show.model(model._fitted(), flags["format"], flags["escape_formulas"])


@relsql.command()
@options.output_format("table", "json", "csv")
@options.seed
@options.scaling
@options.source
def count(**flags: Any) -> None:
    """Count the query's rows, whatever their values."""
    with options.open_join(flags) as join:
        show.text(str(join.count()))


@relsql.command()
@click.option("-n", "n", type=int, required=True, help="How many rows.")
@click.option("--away-from", metavar="FILE", type=click.Path(), help="A model, or a CSV of centres.")
@options.output_format("csv", "table", "json")
@options.seed
@options.scaling
@options.source
def sample(n: int, away_from: str | None, **flags: Any) -> None:
    """Draw independent rows: uniformly, or by squared distance from some centres."""
    console.log_to_stderr(flags["quiet"], flags["verbose"])  # the file of centres may give warnings
    reference = centres.from_file(away_from, options.csv_options(flags)) if away_from else None
    model = reference if isinstance(reference, api.KMeans) else None
    with options.open_join(flags, model) as join:
        rows = join.sample(
            n,
            away_from=reference,
            as_text=flags["format"] != "json",
            random_state=flags["seed"],
            scale=flags["scale"],
            nulls=flags["nulls"],
        )
        numbers = [each.name for each in join._parsed.query.features if each.kind == "number"]
    show.columns(rows, flags["format"], flags["escape_formulas"], numbers)


@relsql.command()
@click.option(
    "-k", "k", metavar="K", required=True, callback=options.parse_k, help="How many clusters it is for."
)
@options.trim
@options.distance
@options.output_format("csv", "table", "json")
@options.coreset
@options.source
def coreset(k: int | range, **flags: Any) -> None:
    """Print the weighted points that stand in for the join."""
    with options.open_join(flags) as join:
        points = options.estimator(flags, n_clusters=k).coreset(join)
    show.columns(points, flags["format"], flags["escape_formulas"])


@relsql.command()
@click.option("--center", metavar="V1,V2,...", required=True, help="A point, in the features' own units.")
@click.option("--delta", type=float, default=0.1, show_default=True, help="The counts' relative accuracy.")
@options.output_format("csv", "table", "json")
@options.seed
@options.scaling
@options.source
def histogram(center: str, delta: float, **flags: Any) -> None:
    """Count the rows within each squared distance of a point."""
    with options.open_join(flags) as join:
        result: Any = join.histogram(
            centres.from_text(center), delta, scale=flags["scale"], nulls=flags["nulls"]
        )
    show.columns(
        {"radius_squared": result.radius_squared, "rows": [int(n) for n in result.rows]}, flags["format"]
    )


@relsql.command()
@options.output_format("table", "json")
@options.source
def explain(**flags: Any) -> None:
    """Show the join tree, the sizes and the generated SQL."""
    with options.open_join(flags) as join:
        plan = join.explain()
    if flags["format"] == "json":
        show.as_json(asdict(plan))
    else:
        show.text(show.legible(str(plan)))


@relsql.command()
@options.model
@click.option("--exact", is_flag=True, help="Stream the whole join, in place of an estimate.")
@options.force
@options.output_format("table", "json", "csv")
@options.seed
@options.weight
@options.per
@options.trim
@options.source
def evaluate(exact: bool, force: bool, **flags: Any) -> None:
    """Measure a saved model's cost and cluster sizes on this data."""
    model = api.KMeans.load(flags["model"])
    model.set_params(
        **{name: flags[name] for name in ("weight", "per", "trim") if flags[name] not in (None, "")}
    )
    with options.open_join(flags, model) as join:
        evaluation = model.evaluate(join, exact=exact, force=force, random_state=flags["seed"])
    show.evaluation(evaluation.to_dict(), model._fitted(), model.trim, flags["format"])


@relsql.command()
@options.model
@click.option("--output", type=click.Path(), required=True, help="A .parquet or .csv file.")
@options.keep
@click.option(
    "--per", metavar="ALIAS", help="One line for each row of this table, with its commonest cluster."
)
@options.force
@options.escape_formulas
@options.source
def predict(output: str, keep: tuple[str, ...], per: str | None, force: bool, **flags: Any) -> None:
    """Write the query's rows with their cluster and distance."""
    model = api.KMeans.load(flags["model"])
    with options.open_join(flags, model, keep=keep, output=output) as join:
        check_output(output, options.inputs(flags, join))
        model.predict(
            join, output=output, keep=keep, per=per, force=force, escape_formulas=flags["escape_formulas"]
        )


@relsql.command()
@options.model
@click.option("-n", "n", type=int, default=10, show_default=True, help="How many rows.")
@options.keep
@options.force
@options.output_format("csv", "table", "json")
@options.seed
@options.source
def outliers(n: int, keep: tuple[str, ...], force: bool, **flags: Any) -> None:
    """Print the rows that are farthest from any centre."""
    model = api.KMeans.load(flags["model"])
    with options.open_join(flags, model, keep=keep) as join:
        rows = model.outliers(
            join, n, keep=keep, force=force, random_state=flags["seed"], as_text=flags["format"] != "json"
        )
    show.columns(rows, flags["format"], flags["escape_formulas"], rows.numbers)


@relsql.command()
@options.model
@click.option("--dialect", default="duckdb", show_default=True, help="duckdb, postgres, sqlite or spark.")
@options.verbosity
def sql(model: str, dialect: str, **_: Any) -> None:
    """Print one SQL expression that gives a row's cluster."""
    show.text(api.KMeans.load(model).to_sql(dialect))


@relsql.command()
@options.model
@click.option("--output", type=click.Path(), required=True, help="The HTML file.")
@options.seed
@options.weight
@options.source
def report(output: str, **flags: Any) -> None:
    """Write one offline HTML page about a model and this data."""
    from relsql.report import write_report

    model = api.KMeans.load(flags["model"])
    model.set_params(weight=flags["weight"] or model.weight)
    with options.open_join(flags, model) as join:
        check_output(output, options.inputs(flags, join))
        write_report(model, join, output, random_state=flags["seed"])
