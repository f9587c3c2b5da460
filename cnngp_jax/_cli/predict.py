"""`cnngp predict`."""

from pathlib import Path
from typing import Any

import click

import cnngp_jax as cn
from cnngp_jax._cli.display import show_scores
from cnngp_jax._cli.options import (
    INPUT,
    OUTPUT,
    read,
    reading_options,
    require_output,
    unseen_option,
    use_scheduler,
    worker_options,
)
from cnngp_jax._types import notice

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
@click.option(
    "--target",
    default="y",
    help="y: a new observation; signal: the same without noise; w; or a varying coefficient.",
)
@click.option("--response", help="Which one, of several.")
@click.option("--back-transform", is_flag=True, help="For log(y) ~ x, predict y and not log(y).")
@unseen_option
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
@click.option("--joint/--no-joint", default=True, help="Condition new sites on each other too.")
@click.option("--neighbors", default=30, help="How many sites each new site conditions on.")
@click.option("--draws", default=500, help="How many draws to simulate.")
@click.option("--seed", default=0, help="The same seed gives the same prediction.")
@worker_options
@reading_options
def predict(path: Path, new: Path, out: Path, **options: Any) -> None:
    """Predict at the rows or cells of NEW, and score those that hold new values of the response."""
    from cnngp_jax._io.outputs import require_format, write_table
    from cnngp_jax._model.places import read_places
    from cnngp_jax._model.schema import conform
    from cnngp_jax._model.table import numbers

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
    require_format(
        out, read_places(fit._observations.space, conform(table, fit._observations.types))
    )
    regions = _regions(table, options) if regions_out else None
    raw = numbers(table, options["observed"], strict=True) if options["observed"] else None
    names = ["target", "response", "back_transform", "joint", "neighbors", "draws", "seed"]
    names += ["unseen", "n_jobs", "progress"]
    prediction = fit.predict(table, **{name: options[name] for name in names})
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


def _regions(table: Any, options: dict[str, Any]) -> dict[str, Any]:
    from cnngp_jax._io.gis import read_features
    from cnngp_jax._model.table import column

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
