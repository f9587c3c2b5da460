"""`cnngp report`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import cnngp_jax as cn
from cnngp_jax._cli.mapping import read_new, read_regions, region_options
from cnngp_jax._cli.options import (
    INPUT,
    OUTPUT,
    flags,
    reading_options,
    require_companions,
    require_output,
    take,
)
from cnngp_jax._options import PredictOptions

if TYPE_CHECKING:
    import pandas as pd

_NEEDS = (
    *((name, ("new", "covariates")) for name in ("weights", "regions")),
    ("polygons", ("regions",)),
    ("polygon_layer", ("polygons",)),
)


@click.command()
@click.argument("path", metavar="FIT", type=INPUT)
@click.option("--out", type=OUTPUT, required=True, help="The page to write, such as report.html.")
@click.option(
    "--new", type=INPUT, help="Map the prediction here.  [default: on the first --covariate]"
)
@click.option("--cv", type=INPUT, help="The output of cnngp cv, for scores, calibration and folds.")
@click.option("--response", help="Which one, of several.  [default: the first]")
@region_options
@click.option("--show-plots", is_flag=True, help="Draw where the fitted plots lie.")
@flags(PredictOptions, "covariates", "mask", "times", "back_transform", "trials", "unseen")
@flags(PredictOptions, "extrapolate", "progress")
@reading_options
def report(path: Path, out: Path, cv: Path | None, **options: Any) -> None:
    """Write the map, its totals and whether to trust them as one self-contained HTML page."""
    from cnngp_jax._evaluate.checks import warn_of_odd_patterns
    from cnngp_jax._io.atomic import replacing
    from cnngp_jax._plots.report.page import Sums, render_report

    require_companions(options, _NEEDS)
    new, mapped = options["new"], bool(options["new"] or options["covariates"])
    table = read_new(new, options, "--new")
    fit = cn.load(path)
    require_output(out, options, path, new, cv, *fit._fitted.inputs)
    observations = fit._record.observations
    response = options["response"] = options["response"] or observations.responses.columns[0]
    if cv and not _holds_values_of(rows := cn.read_table(cv), fit, response):
        raise ValueError(f"{cv} is not the output of cross-validation of {response} on these data.")
    timeline = observations.timeline
    if not mapped:
        table = timeline.places_to_show(fit._fitted.table(), observations.space.coords)
    options["times"] = options["times"] or timeline.times_to_show(table)
    if not mapped:  # A fit keeps no column of trials, and a map of chances is the one to show.
        options["trials"] = options["trials"] or (1 if observations.model.trials else None)
    regions, sums = read_regions(table, options), None
    with warnings.catch_warnings(record=True) as caught:
        warn_of_odd_patterns(fit._fitted)
        prediction = fit.predict(table, **take(PredictOptions, options))
        if mapped or timeline:
            weights, said = regions["weights"], options["weights"]
            said = weights if isinstance(weights, str) else said
            said = f"the column {weights.name}" if hasattr(weights, "name") else said
            sums = Sums(prediction.aggregate(**regions), said)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    validation = cn.CrossValidation._from_predictions(rows) if cv else None
    ours = (cn.DataNotice, cn.ReliabilityWarning)
    cautions = [str(each.message) for each in caught if each.category in ours]
    page = render_report(fit, prediction, mapped, sums, validation, cautions, options["show_plots"])
    with replacing(out) as scratch:
        scratch.write_text(page, encoding="utf-8")
    click.echo(f"Saved {out}")


def _holds_values_of(rows: "pd.DataFrame", fit: "cn.Fit", response: str) -> bool:
    import numpy as np

    values = np.sort(fit._fitted.values_of(fit._record.observations.response_number(response)))
    held_out = np.sort(rows["observed"]) if "observed" in rows else values[:0]
    nearest = values[np.searchsorted((values[1:] + values[:-1]) / 2, held_out)]
    return bool(held_out.size) and np.allclose(held_out, nearest, rtol=1e-9, atol=1e-12)
