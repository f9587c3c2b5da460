"""One self-contained HTML page about a fit."""

from base64 import b64encode
from html import escape

import pandas as pd
from matplotlib.figure import Figure

from cnngp_jax._api.prediction import Prediction
from cnngp_jax._api.result import Fit
from cnngp_jax._api.validation import CrossValidation
from cnngp_jax._evaluation.variogram import has_variogram
from cnngp_jax._fitting.convergence import NUMBER_FORMATS
from cnngp_jax._plots import checks, maps, series
from cnngp_jax._plots.canvas import png_bytes

_MOST_ROWS = 200
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }}
h1 {{ font-size: 1.5rem }} h2 {{ font-size: 1.2rem; margin-top: 2rem }}
img {{ max-width: 100% }} .table {{ overflow-x: auto; overflow-wrap: normal }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ padding: .2rem .8rem; text-align: right; border-bottom: 1px solid #ddd }}
.words th, .words td {{ text-align: left; vertical-align: top }}
.warning {{ background: #fff4e0; border-left: 4px solid #d98200; padding: .5rem 1rem }}
</style></head>
<body><h1>{title}</h1>
{body}
</body></html>
"""


def render_report(
    fit: Fit,
    prediction: Prediction,
    validation: CrossValidation | None,
    cautions: list[str],
    through_time: tuple[pd.DataFrame, str] | None = None,
) -> str:
    """`through_time` holds what `aggregate` gave, and which of its columns to show."""
    parts = [_text(fit._clustering_line() + ".")]
    parts += [f'<p class="warning">{escape(message)}</p>' for message in cautions]
    checked = fit.check().drop(columns="figure")
    checked["passed"] = checked["passed"].map({True: "yes", False: "no"})
    parts += ["<h2>Checks</h2>", _table(checked, "words")]
    parts += ["<h2>Posterior</h2>", _table(fit.summary())]
    parts += _section("Map", maps.maps(prediction), "The prediction for a new observation.")
    if through_time is not None:
        parts += _of_time(prediction, *through_time)
    if validation is None:
        parts += [
            "<h2>Held-out scores</h2>",
            _text("None yet. Run cnngp cv with --out, and pass that file to cnngp report as --cv."),
        ]
    else:
        parts += [
            "<h2>Held-out scores</h2>",
            _text("Lower is better, but coverage should be near 0.95."),
            _table(validation.scores),
        ]
        advice = "Honest intervals follow the diagonal on the right; below it they are too narrow."
        parts += _section("Calibration", checks.calibration(validation), advice)
        advice = "Rows of one colour were held out together."
        parts += _section("Folds", maps.folds(validation), advice)
    advice = "Points far from the band at short distances call for another kernel."
    if has_variogram(fit._record):
        parts += _section("Residual variogram", checks.variogram(fit), advice)
    parts += _section("Traces", checks.traces(fit), "The chains should overlap, with no drift.")
    advice = "How the paper's leader clustering would trade clusters for radius on these sites."
    parts += _section("Clusters against radius", checks.radius_curve(fit.geometry), advice)
    return _PAGE.format(title=escape(fit._record.observations.formula), body="\n".join(parts))


def _of_time(prediction: Prediction, table: pd.DataFrame, column: str) -> list[str]:
    advice = (
        f"The {column} over the mapped rows at each time, with its 95% band. Times share much of "
        "their error, so a change can be certain although two bands overlap."
    )
    shown = table[[column, f"{column}_lower", f"{column}_upper"]]
    return [
        *_section(f"{column.title()}s through time", series.totals(table, column), advice),
        _table(shown.iloc[:_MOST_ROWS]),
        *_section("Maps by time", maps.maps_by_time(prediction), "All share one scale of colour."),
    ]


def _text(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _table(table: pd.DataFrame, kind: str = "numbers") -> str:
    return (
        f'<div class="table {kind}">{table.to_html(escape=True, border=0, **NUMBER_FORMATS)}</div>'
    )


def _section(title: str, figure: Figure, advice: str) -> list[str]:
    image = b64encode(png_bytes(figure)).decode()
    return [
        f"<h2>{title}</h2>",
        _text(advice),
        f'<img alt="{title}" src="data:image/png;base64,{image}">',
    ]
