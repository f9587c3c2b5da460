"""`cnngp predict`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import cnngp_jax as cn
from cnngp_jax._cli.display import show_scores
from cnngp_jax._cli.mapping import read_new, read_regions, region_options
from cnngp_jax._cli.options import (
    INPUT,
    OUTPUT,
    flags,
    reading_options,
    require_companions,
    require_output,
    scheduler_option,
    take,
    use_scheduler,
)
from cnngp_jax._options import PredictOptions
from cnngp_jax._runtime.types import notice, silenced

if TYPE_CHECKING:
    import pandas as pd

# With their layers in a GeoPackage.
_TABLES = {
    "regions_out": "totals",
    "change_out": "change",
    "periods_out": "periods",
    "extent_out": "extent",
}
# Each option needs one of these.
_NEEDS = (
    *((name, tuple(_TABLES)) for name in ("regions", "weights")),
    *((name, ("joint",)) for name in ("regions", *_TABLES)),
    ("polygons", ("regions",)),
    ("polygon_layer", ("polygons",)),
    ("change", ("change_out",)),
    ("change_out", ("change",)),
    ("period", ("periods_out",)),
    ("periods_out", ("period",)),
)


@click.command()
@click.argument("path", metavar="FIT", type=INPUT)
@click.argument("new", type=INPUT, required=False)
@click.option("--out", type=OUTPUT, required=True, help="A .csv, .csv.gz, .parquet, .nc or .tif.")
@flags(PredictOptions)
@click.option(
    "--quantile",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    multiple=True,
    help="Add this quantile. Repeatable.",
)
@click.option("--above", type=float, multiple=True, help="Add the chance of exceeding this.")
@region_options
@click.option(
    "--regions-out", type=OUTPUT, help="Where to save means and totals: .csv, .parquet or .gpkg."
)
@click.option("--change", nargs=2, metavar="START END", help="Two times to compare the totals of.")
@click.option("--change-out", type=OUTPUT, help="Where to save that change, by region.")
@click.option(
    "--period",
    nargs=2,
    multiple=True,
    metavar="FIRST LAST",
    help="Times to average over. Repeatable.",
)
@click.option("--periods-out", type=OUTPUT, help="Where to save those averages, by region.")
@click.option(
    "--extent-out", type=OUTPUT, help="Where to save the centre of gravity and area occupied."
)
@click.option(
    "--observed", metavar="COLUMN", help="Score against this column.  [default: the response]"
)
@scheduler_option
@reading_options
def predict(path: Path, new: Path | None, out: Path, **options: Any) -> None:
    """Predict at the rows or cells of NEW, or else on the grid of the first --covariate.

    Rows that hold new values of the response are scored.
    """
    from cnngp_jax._api.new_places import screened
    from cnngp_jax._data.columns.cells import numbers
    from cnngp_jax._data.places.places import read_places
    from cnngp_jax._io.writing.chunks import with_scale
    from cnngp_jax._io.writing.outputs import require_format

    options["new"], tables = new, {name: options[name] for name in _TABLES if options[name]}
    _require_consistent(options, out, list(tables.values()))
    fit = cn.load(path)
    for each in (out, *tables.values()):
        require_output(each, options, path, new, *fit._fitted.inputs)
    use_scheduler(options)
    table = read_new(new, options, "NEW")
    fitted, places = fit._record.observations, None
    if table is not None:
        table = fitted.timeline.repeated(table, options.pop("times"))
        given = PredictOptions(table, covariates=options["covariates"], missing=options["missing"])
        with silenced():  # The prediction will say it.
            places = read_places(fitted.space, screened(fit._fitted, given), fitted.model.time)
    require_format(out, places, maps=True)
    if options["change"]:
        timeline = fitted.timeline.required("--change")
        known = timeline.given(options["times"]) if table is None else timeline.read(table)
        timeline.require_among(options["change"], known)
    regions = read_regions(table, options)
    raw = numbers(table, options["observed"], strict=True) if options["observed"] else None
    prediction = fit.predict(table, **take(PredictOptions, options))
    columns = {"quantiles": options["quantile"], "above": options["above"]}
    if "regions_out" in tables:
        totals = prediction._save_and_aggregate(out, **regions, **columns)
    else:
        prediction.save(out, **columns)
    click.echo(f"Saved {out}")
    periods = {" to ".join(each): each for each in options["period"]}
    summaries: dict[str, Callable[..., pd.DataFrame]] = {
        "regions_out": lambda **_: totals,
        "change_out": partial(prediction.change, *options["change"] or ()),
        "periods_out": partial(prediction.aggregate, periods=periods),
        "extent_out": prediction.extent,
    }
    for name, each in tables.items():
        summary = summaries[name](**regions)
        if "mean" in summary and "total" not in summary:
            notice(f"{each} has means and no totals. For totals, give each cell's area: --weights.")
        _write_summary(each, with_scale(summary), regions["regions"], _TABLES[name])
    observed = None if table is None else prediction._held_out(table, raw)
    if observed is not None:
        show_scores("Scores at sites that the fit has not seen", prediction, observed)
    elif raw is not None:
        notice("Nothing is scored: no new site has --observed and any trials or offset.")


def _require_consistent(options: dict[str, Any], out: Path, tables: list[Path]) -> None:
    from cnngp_jax._io.writing.outputs import is_geopackage, require_format

    if not options["new"] and not options["covariates"]:
        raise click.UsageError("Give NEW, the rows to predict at, or a raster as --covariate.")
    require_companions(options, _NEEDS)
    if options["extent_out"] and options["target"] == "y":
        raise click.UsageError("--extent-out needs --target signal.")
    if options["observed"] and (options["target"] != "y" or not options["new"]):
        raise click.UsageError("--observed needs --target y, and NEW.")
    if len({each.resolve() for each in (out, *tables)}) <= len(tables):
        raise click.UsageError("--out and the files of tables must be different files.")
    for each in tables:
        if not is_geopackage(each):
            require_format(each, None)
        elif not options["polygons"]:
            raise click.UsageError("Totals in a GeoPackage need --polygons.")


def _write_summary(path: Path, summary: "pd.DataFrame", polygons: Any, layer: str) -> None:
    from cnngp_jax._io.writing.outputs import is_geopackage, write_polygons, write_table

    if is_geopackage(path):
        write_polygons(path, polygons, summary, layer)
    else:
        write_table(path, summary.reset_index(allow_duplicates=True))
    click.echo(f"Saved {path}")
