"""`cnngp predict`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import cnngp_jax as cn
from cnngp_jax._cli.display import show_scores
from cnngp_jax._cli.options import (
    INPUT,
    OUTPUT,
    flags,
    read,
    reading_options,
    require_output,
    scheduler_option,
    take,
    use_scheduler,
)
from cnngp_jax._options import PredictOptions
from cnngp_jax._types import notice

if TYPE_CHECKING:
    import pandas as pd

_NEEDS = {
    "regions": "joint",
    "weights": "regions",
    "polygons": "regions",
    "polygon_layer": "polygons",
}


@click.command()
@click.argument("path", metavar="FIT", type=INPUT)
@click.argument("new", type=INPUT)
@click.option("--out", type=OUTPUT, required=True, help="A .csv, .csv.gz, .parquet, .nc or .tif.")
@flags(PredictOptions)
@click.option(
    "--quantile",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    multiple=True,
    help="Add this quantile. Repeatable.",
)
@click.option("--above", type=float, multiple=True, help="Add the chance of exceeding this.")
@click.option("--regions", metavar="COLUMN", help="The column that labels each region.")
@click.option("--polygons", type=INPUT, help="A vector file of regions, which has that column.")
@click.option(
    "--weights", metavar="COLUMN|NUMBER", help="Each row's area, for totals.  [default: 1]"
)
@click.option("--polygon-layer", help="The layer of --polygons, of several.")
@click.option("--regions-out", type=OUTPUT, help="Where to save means and totals over regions.")
@click.option(
    "--observed", metavar="COLUMN", help="Score against this column.  [default: the response]"
)
@scheduler_option
@reading_options
def predict(path: Path, new: Path, out: Path, **options: Any) -> None:
    """Predict at the rows or cells of NEW, and score those that hold new values of the response."""
    from cnngp_jax._inputs.columns.table import numbers
    from cnngp_jax._inputs.places.places import read_places
    from cnngp_jax._io.writing.outputs import require_format, write_table

    regions_out, polygons = options["regions_out"], options["polygons"]
    _require_consistent(options)
    require_output(out, path, new, polygons)
    if regions_out:
        if regions_out.resolve() == out.resolve():
            raise click.UsageError("--out and --regions-out must be different files.")
        require_output(regions_out, path, new, polygons)
        require_format(regions_out, None)
    use_scheduler(options)
    fit, table = cn.load(path), read(new, options)
    fitted = fit._record.observations
    require_format(out, read_places(fitted.space, fitted.conform(table)))
    regions = _regions(table, options) if regions_out else None
    raw = numbers(table, options["observed"], strict=True) if options["observed"] else None
    prediction = fit.predict(table, **take(PredictOptions, options))
    prediction.save(out, quantiles=options["quantile"], above=options["above"])
    click.echo(f"Saved {out}")
    if regions:
        write_table(regions_out, prediction.aggregate(**regions).reset_index(allow_duplicates=True))
        click.echo(f"Saved {regions_out}")
    observed = prediction._held_out(table, raw)
    if observed is not None:
        show_scores("Scores at sites that the fit has not seen", prediction, observed)
    elif raw is not None:
        notice("Nothing is scored: no new site has --observed and any trials or offset.")


def _require_consistent(options: dict[str, Any]) -> None:
    if bool(options["regions"]) != bool(options["regions_out"]):
        raise click.UsageError("--regions and --regions-out go together.")
    for name, needed in _NEEDS.items():
        if options[name] and not options[needed]:
            raise click.UsageError(f"--{name.replace('_', '-')} needs --{needed}.")
    if options["observed"] and options["target"] != "y":
        raise click.UsageError("--observed needs --target y.")


def _regions(table: "pd.DataFrame", options: dict[str, Any]) -> dict[str, Any]:
    from cnngp_jax._inputs.columns.table import column
    from cnngp_jax._io.reading.gis import read_features

    try:
        weights = float(options["weights"] or 1)
    except ValueError:
        weights = column(table, options["weights"])
    if not options["polygons"]:
        return {"regions": column(table, options["regions"]), "weights": weights}
    try:
        polygons = read_features(options["polygons"], options["polygon_layer"], "--polygon-layer")
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"Cannot read {options['polygons']}: {error}") from None
    return {"regions": polygons.set_index(column(polygons, options["regions"])), "weights": weights}
