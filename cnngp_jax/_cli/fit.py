"""`cnngp fit`, `cnngp extend`, `cnngp summary` and `cnngp cv`."""

from pathlib import Path
from typing import Any

import click

import cnngp_jax as cn
from cnngp_jax._cli.display import show_printout, show_table
from cnngp_jax._cli.options import (
    INPUT,
    OUTPUT,
    Command,
    fit_arguments,
    flags,
    model_options,
    read,
    reading_options,
    require_output,
    scheduler_option,
    use_scheduler,
)
from cnngp_jax._io.printout import read_printout
from cnngp_jax._options import ExtendOptions, ValidationOptions


@click.command(cls=Command)
@click.argument("data", type=INPUT)
@click.option("--out", type=OUTPUT, required=True, help="Where to save the fit, such as fit.nc.")
@click.option(
    "--checkpoint",
    type=OUTPUT,
    help="Keeps the run's progress.  [default: OUT.checkpoint, removed once OUT is saved]",
)
@model_options
@reading_options
def fit(data: Path, out: Path, checkpoint: Path | None, **options: Any) -> None:
    """Fit a spatial regression, print its posterior and save it.

    DATA is delimited text, a workbook, Parquet, netCDF, or a vector or raster file. Rows that lack
    the response are left out. If the run is stopped, the same command resumes it.
    """
    from cnngp_jax._api.fitting import checkpoint_paths

    require_output(out, options, data)
    kept = checkpoint or out.with_name(f"{out.name}.checkpoint")
    if kept.resolve() == out.resolve():
        raise click.UsageError("--out and --checkpoint must be different files.")
    use_scheduler(options)
    table = read(data, options)
    result = cn.fit(data=table, checkpoint=kept, **fit_arguments(options))
    _save_and_show(result, out)
    # A fit without chains has not looked at the file, which may be another run's.
    if checkpoint is None and result._record.continuation.run.chains:
        for path in checkpoint_paths(kept, result._fitted.parts):
            Path(path).unlink(missing_ok=True)


def _save_and_show(result: "cn.Fit", out: Path) -> None:
    result._save(out, checked=True)
    show_printout(result._printout, with_cautions=False)
    click.echo(f"Saved {out}")


@click.command()
@click.argument("path", metavar="FIT", type=INPUT)
@click.option("--out", type=OUTPUT, required=True, help="Where to save it; may be FIT itself.")
@flags(ExtendOptions)
@scheduler_option
def extend(path: Path, out: Path, **options: Any) -> None:
    """Let the chains of a saved fit go on, to more draws or to an effective sample size."""
    if options["draws"] is None and options["min_ess"] is None:
        raise click.UsageError("Give --draws or --min-ess.")
    saved = cn.load(path)
    require_output(out, options, *saved._fitted.inputs)
    use_scheduler(options)
    _save_and_show(saved.extend(**options), out)


@click.command()
@click.argument("path", metavar="FIT", type=INPUT)
def summary(path: Path) -> None:
    """Print the posterior of a saved fit, its checks, and any doubts about it."""
    show_printout(read_printout(path) or cn.load(path)._printout, with_cautions=True)


@click.command(cls=Command)
@click.argument("data", type=INPUT)
@click.option("--out", type=OUTPUT, help="Save each row's held-out prediction: .csv or .parquet.")
@flags(ValidationOptions)
@click.option("--checkpoint", type=OUTPUT, help="Keep each fold's progress, in FILE.fold1 and on.")
@model_options
@reading_options
def cv(data: Path, out: Path | None, **options: Any) -> None:
    """Cross-validate on hexagons or times, beside plain regression.

    Choose hexagons about as wide as the gaps that you mean to fill.
    """
    from cnngp_jax._io.writing.chunks import with_scale
    from cnngp_jax._io.writing.outputs import require_format, write_table

    if out:
        require_output(out, options, data)
        require_format(out, None)
    use_scheduler(options)
    table = read(data, options)
    validation = cn.cross_validate(data=table, **fit_arguments(options))
    show_table("Held-out scores", validation.scores)
    if out:
        write_table(out, with_scale(validation.predictions))
        click.echo(f"Saved {out}")
