"""`cnngp report`."""

import warnings
from pathlib import Path
from typing import Any

import click

import cnngp_jax as cn
from cnngp_jax._cli.options import INPUT, OUTPUT, read, reading_options, require_output


@click.command()
@click.argument("path", metavar="FIT", type=INPUT)
@click.option("--out", type=OUTPUT, required=True, help="The page to write, such as report.html.")
@click.option("--new", type=INPUT, help="Map the prediction here.  [default: at the fitted rows]")
@click.option("--cv", type=INPUT, help="The output of cnngp cv, for scores, calibration and folds.")
@click.option("--response", help="Which one, of several.")
@click.option("--back-transform", is_flag=True, help="For log(y) ~ x, map y and not log(y).")
@reading_options
def report(
    path: Path, out: Path, new: Path | None, cv: Path | None, back_transform: bool, **options: Any
) -> None:
    """Write the posterior, maps and checks of a fit as one self-contained HTML page."""
    from cnngp_jax._io.atomic import replacing
    from cnngp_jax._plots.report import render_report

    require_output(out, path, new, cv)
    fit = cn.load(path)
    response = options.pop("response") or fit._observations.responses.columns[0]
    table = read(new, options) if new else fit._observations.table()
    with warnings.catch_warnings(record=True) as caught:
        fit._warn_if_unreliable()
        validation = cn.CrossValidation._from_predictions(cn.read_table(cv)) if cv else None
        prediction = fit.predict(table, back_transform=back_transform, response=response)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    ours = (cn.DataNotice, cn.ReliabilityWarning)
    page = render_report(
        fit, prediction, validation, [str(w.message) for w in caught if w.category in ours]
    )
    with replacing(out) as scratch:
        scratch.write_text(page, encoding="utf-8")
    click.echo(f"Saved {out}")
