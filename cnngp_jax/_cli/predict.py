"""`cnngp predict`."""

from functools import partial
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
    read_weights,
    reading_options,
    require_output,
    scheduler_option,
    take,
    use_scheduler,
    weights_option,
)
from cnngp_jax._options import PredictOptions
from cnngp_jax._types import notice

if TYPE_CHECKING:
    import pandas as pd

_TABLES = ("regions_out", "change_out")
# Each option needs one of these.
_NEEDS = (
    *((name, _TABLES) for name in ("regions", "weights")),
    *((name, ("joint",)) for name in ("regions", *_TABLES)),
    ("polygons", ("regions",)),
    ("polygon_layer", ("polygons",)),
    ("change", ("change_out",)),
    ("change_out", ("change",)),
)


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
@click.option(
    "--regions",
    metavar="COLUMN",
    help="The column that labels each region.  [default: all rows are one]",
)
@click.option("--polygons", type=INPUT, help="A vector file of regions, which has that column.")
@weights_option
@click.option("--polygon-layer", help="The layer of --polygons, of several.")
@click.option("--regions-out", type=OUTPUT, help="Where to save means and totals over regions.")
@click.option("--change", nargs=2, metavar="START END", help="Two times to compare the totals of.")
@click.option("--change-out", type=OUTPUT, help="Where to save that change, by region.")
@click.option(
    "--observed", metavar="COLUMN", help="Score against this column.  [default: the response]"
)
@scheduler_option
@reading_options
def predict(path: Path, new: Path, out: Path, **options: Any) -> None:
    """Predict at the rows or cells of NEW, and score those that hold new values of the response."""
    from cnngp_jax._inputs.columns.table import numbers
    from cnngp_jax._inputs.places.places import read_places
    from cnngp_jax._inputs.times import at_times, require_timeline
    from cnngp_jax._io.writing.outputs import require_format, write_table

    tables = {name: options[name] for name in _TABLES if options[name]}
    _require_consistent(options)
    if len({each.resolve() for each in (out, *tables.values())}) <= len(tables):
        raise click.UsageError("--out, --regions-out and --change-out must be different files.")
    require_output(out, path, new, options["polygons"])
    for each in tables.values():
        require_output(each, path, new, options["polygons"])
        require_format(each, None)
    use_scheduler(options)
    fit, table = cn.load(path), read(new, options)
    fitted = fit._record.observations
    table = at_times(fitted.timeline, table, options.pop("times"))
    require_format(out, read_places(fitted.space, fitted.conform(table), fitted.model.time))
    if options["change"]:
        require_timeline(fitted.timeline, "--change").require_among(options["change"], table)
    regions = _regions(table, options)
    raw = numbers(table, options["observed"], strict=True) if options["observed"] else None
    prediction = fit.predict(table, **take(PredictOptions, options))
    prediction.save(out, quantiles=options["quantile"], above=options["above"])
    click.echo(f"Saved {out}")
    for name, each in tables.items():
        summarize = (
            partial(prediction.change, *options["change"])
            if name == "change_out"
            else prediction.aggregate
        )
        write_table(each, summarize(**regions).reset_index(allow_duplicates=True))
        click.echo(f"Saved {each}")
    observed = prediction._held_out(table, raw)
    if observed is not None:
        show_scores("Scores at sites that the fit has not seen", prediction, observed)
    elif raw is not None:
        notice("Nothing is scored: no new site has --observed and any trials or offset.")


def _require_consistent(options: dict[str, Any]) -> None:
    for name, needed in _NEEDS:
        if options[name] and not any(map(options.get, needed)):
            raise click.UsageError(f"--{name} needs --{needed[0]}.".replace("_", "-"))
    if options["observed"] and options["target"] != "y":
        raise click.UsageError("--observed needs --target y.")


def _regions(table: "pd.DataFrame", options: dict[str, Any]) -> dict[str, Any]:
    from cnngp_jax._inputs.columns.table import column
    from cnngp_jax._io.reading.gis import read_features

    weights = read_weights(table, options["weights"])
    if not options["polygons"]:
        labels = column(table, options["regions"]) if options["regions"] else None
        return {"regions": labels, "weights": weights}
    try:
        polygons = read_features(options["polygons"], options["polygon_layer"], "--polygon-layer")
    except (RuntimeError, ValueError) as error:
        raise ValueError(f"Cannot read {options['polygons']}: {error}") from None
    return {"regions": polygons.set_index(column(polygons, options["regions"])), "weights": weights}
