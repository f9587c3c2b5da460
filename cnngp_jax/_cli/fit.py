"""`cnngp fit`, `cnngp summary` and `cnngp cv`."""

from pathlib import Path
from typing import Any

import click

import cnngp_jax as cn
from cnngp_jax._cli.display import show_fit, show_table
from cnngp_jax._cli.options import (
    INPUT,
    OUTPUT,
    Command,
    fit_arguments,
    model_options,
    read,
    reading_options,
    require_output,
)


@click.command(cls=Command)
@click.argument("data", type=INPUT)
@click.option("--out", type=OUTPUT, required=True, help="Where to save the fit, such as fit.nc.")
@model_options
@reading_options
def fit(data: Path, out: Path, **options: Any) -> None:
    """Fit a spatial regression, print its posterior and save it.

    DATA is CSV or TSV (also gzipped), xlsx, Parquet, netCDF, GeoPackage or GeoTIFF. Rows that lack
    the response are left out.
    """
    require_output(out, data)
    table = read(data, options)
    result = cn.fit(data=table, **fit_arguments(options))
    result.save(out)
    show_fit(result)
    click.echo(f"Saved {out}")


@click.command()
@click.argument("path", metavar="FIT", type=INPUT)
def summary(path: Path) -> None:
    """Print the posterior of a saved fit, and any doubts about it."""
    result = cn.load(path)
    result._warn_if_unreliable()
    show_fit(result)


@click.command(cls=Command)
@click.argument("data", type=INPUT)
@click.option("--out", type=OUTPUT, help="Save each row's held-out prediction: .csv or .parquet.")
@click.option("--response", help="Which one, of several.")
@click.option("--folds", default=5, help="The number of folds.")
@click.option("--hexagons", default=20, help="How many span the longer side.")
@model_options
@reading_options
def cv(data: Path, out: Path | None, **options: Any) -> None:
    """Cross-validate on hexagons, beside plain regression.

    Choose hexagons about as wide as the gaps that you mean to fill.
    """
    from cnngp_jax._io.outputs import require_format, write_table

    if out:
        require_output(out, data)
        require_format(out, None)
    table = read(data, options)
    validation = cn.cross_validate(data=table, **fit_arguments(options))
    show_table("Held-out scores", validation.scores)
    if out:
        write_table(out, validation.predictions)
        click.echo(f"Saved {out}")
