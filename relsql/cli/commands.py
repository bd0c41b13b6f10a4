"""The commands."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import relsql as api
from relsql.cli import centres, console, options, show
from relsql.files import check_output


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="relsql")
def relsql() -> None:
    """k-means over a SQL join, without computing the join.

    SOURCE is a DuckDB, SQLite, Parquet or CSV file, or a folder of tables.
    """


@relsql.command()
@click.option(
    "-k", "k", metavar="K", callback=options.parse_k, help="Clusters; or a range, 2..12, to keep the best."
)
@click.option("--output", type=click.Path(path_type=Path), help="Save the model here.")
@click.option("--init", metavar="MODEL", help="Start from this model's centres, and keep their numbers.")
@click.option("--no-refine", is_flag=True, help="Return the solution on the coreset as it is.")
@options.output_format("table", "json", "csv")
@options.coreset
@options.source
def cluster(
    k: int | range | None, output: Path | None, init: str | None, no_refine: bool, **given: Any
) -> None:
    """Find the centres, sizes and cost."""
    earlier = api.KMeans.load(init) if init else None
    if earlier:
        k, given = earlier.n_clusters_ if k is None else k, options.inherit(given, earlier)
    if k is None:
        raise click.UsageError("Say how many clusters with -k, as in -k 8 or -k 2..12.")
    model = options.estimator(given, n_clusters=k, init=earlier, refine=not no_refine)
    with options.open_join(given, earlier) as join, console.progress(given["quiet"]) as progress:
        if output:
            check_output(output, options.inputs(given, join))
        model.fit(join, progress=progress)
    if output:
        model.save(output)
    show.model(model.to_dict(), given["format"])


@relsql.command()
@options.output_format("table", "json", "csv")
@options.seed
@options.scaling
@options.source
def count(**given: Any) -> None:
    """Count the query's rows, whatever their values."""
    with options.open_join(given) as join:
        click.echo(join.count())


@relsql.command()
@click.option("-n", "n", type=int, required=True, help="How many rows.")
@click.option(
    "--away-from", metavar="FILE", type=click.Path(path_type=Path), help="A model, or a CSV of centres."
)
@options.output_format("csv", "table", "json")
@options.seed
@options.scaling
@options.source
def sample(n: int, away_from: Path | None, **given: Any) -> None:
    """Draw independent rows: uniformly, or by squared distance from some centres."""
    avoided = centres.from_file(away_from) if away_from else None
    with options.open_join(given, avoided if isinstance(avoided, api.KMeans) else None) as join:
        how = {"random_state": given["seed"], "scale": given["scale"], "nulls": given["nulls"]}
        rows = join.sample(n, away_from=avoided, as_text=given["format"] != "json", **how)
    show.columns(rows, given["format"])


@relsql.command()
@click.option(
    "-k", "k", metavar="K", required=True, callback=options.parse_k, help="The clusters that it must serve."
)
@options.output_format("csv", "table", "json")
@options.coreset
@options.source
def coreset(k: int | range, **given: Any) -> None:
    """Print the weighted points that stand in for the join."""
    with options.open_join(given) as join:
        points = options.estimator(given, n_clusters=k).coreset(join)
    show.columns(points, given["format"])


@relsql.command()
@click.option("--center", metavar="V1,V2,...", required=True, help="A point, in the features' own units.")
@click.option("--delta", type=float, default=0.1, show_default=True, help="The counts' relative accuracy.")
@options.output_format("csv", "table", "json")
@options.seed
@options.scaling
@options.source
def histogram(center: str, delta: float, **given: Any) -> None:
    """Count the rows within each squared distance of a point."""
    with options.open_join(given) as join:
        found: Any = join.histogram(
            centres.from_text(center), delta, scale=given["scale"], nulls=given["nulls"]
        )
    show.columns(
        {"radius_squared": found.radius_squared, "rows": [int(n) for n in found.rows]}, given["format"]
    )


@relsql.command()
@options.output_format("table", "json")
@options.source
def explain(**given: Any) -> None:
    """Show the join tree, the sizes and the generated SQL."""
    with options.open_join(given) as join:
        plan = join.explain()
    if given["format"] == "json":
        show.as_json(asdict(plan))
    else:
        click.echo(plan)


@relsql.command()
@options.model
@click.option("--exact", is_flag=True, help="Stream the whole join, in place of an estimate.")
@options.force
@options.output_format("table", "json", "csv")
@options.seed
@options.weight
@options.per
@options.source
def evaluate(exact: bool, force: bool, **given: Any) -> None:
    """Measure a saved model's cost and cluster sizes on this data."""
    model = api.KMeans.load(given["model"])
    model.set_params(**{name: given[name] for name in ("weight", "per") if given[name]})
    with options.open_join(given, model) as join:
        found = model.evaluate(join, exact=exact, force=force, random_state=given["seed"])
    show.evaluation(found.to_dict(), given["format"])


@relsql.command()
@options.model
@click.option("--output", type=click.Path(path_type=Path), required=True, help="A .parquet or .csv file.")
@click.option(
    "--keep", metavar="COLUMNS", multiple=True, help="More columns to carry along, such as o.order_id."
)
@click.option(
    "--per", metavar="ALIAS", help="One line for each row of this table, with its commonest cluster."
)
@options.force
@options.source
def predict(output: Path, keep: tuple[str, ...], per: str | None, force: bool, **given: Any) -> None:
    """Write the query's rows with their cluster and distance."""
    model = api.KMeans.load(given["model"])
    with options.open_join(given, model) as join:
        check_output(output, options.inputs(given, join))
        model.predict(join, output=output, keep=keep, per=per, force=force)


@relsql.command()
@options.model
@click.option("--dialect", default="duckdb", show_default=True, help="duckdb, postgres, sqlite or spark.")
@options.verbosity
def sql(model: Path, dialect: str, **_: Any) -> None:
    """Print one SQL expression that gives a row's cluster."""
    click.echo(api.KMeans.load(model).to_sql(dialect))


@relsql.command()
@options.model
@click.option("--output", type=click.Path(path_type=Path), required=True, help="The HTML file.")
@options.seed
@options.source
def report(output: Path, **given: Any) -> None:
    """Write one offline HTML page about a model and this data."""
    from relsql.report import write_report

    model = api.KMeans.load(given["model"])
    with options.open_join(given, model) as join:
        check_output(output, options.inputs(given, join))
        write_report(model, join, output, random_state=given["seed"])
