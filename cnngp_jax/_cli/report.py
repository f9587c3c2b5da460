"""`cnngp report`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import cnngp_jax as cn
from cnngp_jax._cli.options import (
    INPUT,
    OUTPUT,
    flags,
    read,
    read_weights,
    reading_options,
    require_output,
    weights_option,
)
from cnngp_jax._options import PredictOptions

if TYPE_CHECKING:
    import pandas as pd

_MOST_PLACES = 4000


@click.command()
@click.argument("path", metavar="FIT", type=INPUT)
@click.option("--out", type=OUTPUT, required=True, help="The page to write, such as report.html.")
@click.option("--new", type=INPUT, help="Map the prediction here.  [default: at the fitted rows]")
@click.option("--cv", type=INPUT, help="The output of cnngp cv, for scores, calibration and folds.")
@click.option("--response", help="Which one, of several.  [default: the first]")
@weights_option
@flags(PredictOptions, "times", "back_transform", "unseen")
@reading_options
def report(
    path: Path, out: Path, new: Path | None, cv: Path | None, back_transform: bool, **options: Any
) -> None:
    """Write the posterior, maps and checks of a fit as one self-contained HTML page."""
    from cnngp_jax._evaluation.checks import warn_if_unreliable
    from cnngp_jax._inputs.columns.table import has_column
    from cnngp_jax._inputs.times import some_times
    from cnngp_jax._io.atomic import replacing
    from cnngp_jax._plots.report import render_report

    response, unseen = options.pop("response"), options.pop("unseen")
    times, weights = options.pop("times"), options.pop("weights")
    if weights and not new:
        raise click.UsageError("--weights needs --new, the grid to sum over.")
    for name in (name for name, value in options.items() if value and not new):
        raise click.UsageError(f"--{name} says how to read --new, so it needs that.")
    require_output(out, path, new, cv)
    fit = cn.load(path)
    response = response or fit._record.observations.responses.columns[0]
    if cv and not _holds_values_of(rows := cn.read_table(cv), fit, response):
        raise ValueError(f"{cv} is not the output of cross-validation of {response} on these data.")
    table = read(new, options) if new else fit._record.table()
    if timeline := fit._record.observations.timeline:
        if not new:  # Other places were visited at each time, so all are shown at all times.
            table = table.drop(columns=timeline.name).iloc[:: 1 + len(table) // _MOST_PLACES]
            table = table.drop_duplicates(list(fit._record.observations.space.coords))
        if not has_column(table, timeline.name):
            times = times or timeline.labels(some_times(timeline.fitted))
    elif weights:
        raise click.UsageError(
            "--weights is for totals through time, so it needs a fit with --time."
        )
    sizes, through_time = read_weights(table, weights), None
    with warnings.catch_warnings(record=True) as caught:
        warn_if_unreliable(fit._record)
        validation = cn.CrossValidation._from_predictions(rows) if cv else None
        prediction = fit.predict(
            table, times=times, back_transform=back_transform, response=response, unseen=unseen
        )
        if timeline:
            through_time = prediction.aggregate(weights=sizes), "total" if new else "mean"
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    ours = (cn.DataNotice, cn.ReliabilityWarning)
    page = render_report(
        fit,
        prediction,
        validation,
        [str(w.message) for w in caught if w.category in ours],
        through_time,
    )
    with replacing(out) as scratch:
        scratch.write_text(page, encoding="utf-8")
    click.echo(f"Saved {out}")


def _holds_values_of(rows: "pd.DataFrame", fit: "cn.Fit", response: str) -> bool:
    import numpy as np

    observations = fit._record.observations
    values = np.sort(
        observations.responses.iloc[:, observations.response_number(response)].dropna()
    )
    if observations.model.hurdle:
        law = observations.model.family.back_transformed(observations.responses.columns[0])
        values = np.r_[0, law.reported(values)]
    held_out = np.sort(rows["observed"]) if "observed" in rows else values[:0]
    nearest = values[np.searchsorted((values[1:] + values[:-1]) / 2, held_out)]
    return bool(held_out.size) and np.allclose(held_out, nearest, rtol=1e-9, atol=0)
