"""The report's sections: the map and the totals first, and the sampler's workings last."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cnngp_jax._api.prediction import Prediction
from cnngp_jax._api.result import Fit
from cnngp_jax._api.validation import CrossValidation
from cnngp_jax._data.columns.cells import as_labels
from cnngp_jax._data.places.places import find_filled_raster
from cnngp_jax._evaluate.effects import distance_unit, reaches
from cnngp_jax._evaluate.variogram import has_variogram
from cnngp_jax._infer.convergence import NUMBER_FORMATS
from cnngp_jax._model.terms.space_time import SPACE_TIME
from cnngp_jax._plots import charts, maps
from cnngp_jax._plots.charts import effect_curve, part_curves
from cnngp_jax._plots.report import sentences
from cnngp_jax._plots.report.markup import (
    Html,
    bullets,
    heading,
    image,
    page,
    paragraph,
    side_by_side,
    table,
)
from cnngp_jax._plots.report.sentences import rounded

_MOST_ROWS = 200


class Sums(NamedTuple):
    table: pd.DataFrame  # from `aggregate`
    weights: str | None  # as the user gave them; without any, only means are shown


def render_report(
    fit: Fit,
    prediction: Prediction,
    of_grid: bool,
    sums: Sums | None,
    validation: CrossValidation | None,
    cautions: list[str],
    show_plots: bool,
) -> str:
    """It is made to be sent on, and the places of plots are often confidential."""
    checked, observations = fit.check(), fit._record.observations
    verdict, well = sentences.verdict(checked, validation and validation.scores)
    count = len(fit._fitted.all_rows.matrix)
    model = observations.model.formula + fit._fitted.remark
    _, response, name, *_ = prediction._estimand
    scale = fit._fitted.scale(observations, response)
    parts = [
        paragraph(f"From {count:,} observations, by the model {model}."),
        paragraph(verdict, "good" if well else "warning"),
        *_map(prediction, of_grid, show_plots or not _is_at_plots(fit, prediction, of_grid)),
        *_totals(prediction, sums),
        *_trust(checked, validation, cautions, scale),
        *_effects(fit, prediction),
        *_reach(fit),
        *_workings(fit, checked, validation, show_plots),
    ]
    return page(f"Map of {name}", parts)


def _is_at_plots(fit: Fit, prediction: Prediction, of_grid: bool) -> bool:
    """Whether the dots of a map would be plots. The cells of a grid hide them."""
    rows, fitted = prediction._preview._rows, fit._fitted.all_rows
    if not of_grid or find_filled_raster(rows.places):
        return not of_grid
    return bool(np.any(KDTree(fitted.sites).query(rows.points)[0] <= fitted.same_site))


def _map(prediction: Prediction, of_grid: bool, drawn: bool) -> Iterator[Html]:
    shown, name = prediction._preview, prediction._estimand.name
    frame = shown.to_frame().dropna()
    yield heading("The map and its uncertainty")
    if frame.empty:
        raise ValueError("No row has a prediction, so there is no map to report.")
    low, high = frame["mean"].quantile([0.05, 0.95])
    usual = frame.iloc[np.argsort(frame["mean"].to_numpy())[len(frame) // 2]]
    yield paragraph(
        f"At nine places in ten, the best estimate of {name} is between {rounded(low)} and "
        f"{rounded(high)}. At a typical place it is {rounded(usual['mean'])}, and a new "
        f"measurement there would lie between {rounded(usual['lower'])} and "
        f"{rounded(usual['upper'])} with a chance of 95%. The standard deviation (sd) shows how "
        "far such a measurement may differ from the estimate."
    )
    if not drawn:
        yield paragraph(
            "No map is drawn, since it would show where the plots lie. For a map, give a grid or "
            "rasters; to draw the plots, give --show-plots."
        )
        return
    if not of_grid:
        yield paragraph(
            "Only the observed places are shown. For a full map, give a grid or rasters."
        )
    pictures = maps.separate_maps(shown)
    yield side_by_side((image(each, f"Map of {name}") for each in pictures), "pair")
    if shown._rows.timeline:
        yield heading("Maps by time", 3)
        yield image(maps.maps_by_time(shown), "Maps by time")


def _totals(prediction: Prediction, sums: Sums | None) -> Iterator[Html]:
    yield heading("Totals")
    if sums is None:
        yield paragraph("Totals need a full map. Give --covariate or --new, and --weights area.")
        return
    found, name = sums.table, sums.table.columns.name or prediction._estimand.name
    column = "total" if sums.weights else "mean"
    how = {
        None: "For totals as well, give each cell's area with --weights.",
        "area": f"A total is the sum of {name} times each cell's area in hectares.",
    }.get(sums.weights, f"A total is the sum over the cells of {name} times {sums.weights}.")
    yield paragraph(
        f"Each figure is of {name}. Its 95% interval allows for neighbouring places erring "
        f"together. {how}"
    )
    if prediction._rows.timeline:
        yield paragraph(
            "Times share much of their error, so a change can be sure though two bands overlap."
        )
        yield image(charts.totals(found, column), f"{column.title()}s through time")
    shown = pd.DataFrame(index=_named(found.index))
    for own in dict.fromkeys([column, "mean"]):
        ends = (found[own + end].map(rounded) for end in ("", "_lower", "_upper"))
        pairs = [(best, best and f"{low} to {high}") for best, low, high in zip(*ends, strict=True)]
        shown[[own.title(), f"Interval of the {own}"]] = pairs
    if (found["covered"] < 0.995).any():
        shown["Share mapped"] = [f"{share:.0%}" for share in found["covered"]]
    shown.columns.name = ", ".join(map(str, found.index.names))
    yield table(shown.iloc[:_MOST_ROWS])
    if len(shown) > _MOST_ROWS:
        yield paragraph(
            f"These are {_MOST_ROWS} of {len(shown):,} rows. cnngp predict saves them all."
        )


def _named(index: pd.Index) -> pd.Index:
    if index.tolist() == ["all"]:
        return pd.Index(["The whole map"])
    levels = [as_labels(pd.Series(index.get_level_values(k))) for k in range(index.nlevels)]
    return pd.Index([", ".join(map(str, labels)) for labels in zip(*levels, strict=True)])


def _trust(
    checked: pd.DataFrame, validation: CrossValidation | None, cautions: list[str], scale: str
) -> Iterator[Html]:
    yield heading("Can you trust it?")
    for name, check in checked[~checked["passed"]].iterrows():
        yield paragraph(sentences.meaning(str(name), check), "warning")
    passed = checked[checked["passed"]].iterrows()
    yield bullets(sentences.meaning(str(name), check) for name, check in passed)
    if validation is None:
        yield paragraph(
            "The surest test is to hide some data and predict them. Run cnngp cv with --out, "
            "and give that file to cnngp report as --cv."
        )
    else:
        yield paragraph(sentences.held_out(validation.scores, scale))
        yield image(charts.calibration(validation), "Held-out values against their predictions")
    for message in dict.fromkeys(cautions):
        yield paragraph(message, "warning")


def _effects(fit: Fit, prediction: Prediction) -> Iterator[Html]:
    _, response, name, *_ = prediction._estimand
    curves = part_curves(
        fit, response, name != fit._record.observations.responses.columns[response]
    )
    yield heading("The effect of each covariate")
    if not curves:
        yield paragraph("The model has no covariates.")
        return
    yield paragraph(
        "Each curve shows a typical place as one covariate changes, while the others stay at their "
        "middle or commonest value. The band is its 95% interval, and the ticks mark the data."
    )
    yield side_by_side(image(effect_curve(*each), f"Effect of {each[0].name}") for each in curves)


def _reach(fit: Fit) -> Iterator[Html]:
    yield heading("How far the pattern reaches")
    yield paragraph(
        "What the covariates leave unexplained is alike at nearby places. Within this distance, "
        "an observation improves the map around it. Beyond it, the map rests on the covariates."
    )
    unit, texts = distance_unit(fit._record), []
    for suffix, part in fit._fitted.parts.items():
        for found in reaches(part):
            usual = {"": "", SPACE_TIME: "the pattern that changes with time"}
            kinds = [fit._fitted.subjects[suffix]]
            kinds.append(usual.get(found.label, f"the pattern of {found.label[1:-1]}"))
            subject = any(kinds) and f"In {', in '.join(filter(None, kinds))}, places"
            texts.append(sentences.reach(found, subject or None, unit))
    yield bullets(texts)


def _workings(
    fit: Fit, checked: pd.DataFrame, validation: CrossValidation | None, show_plots: bool
) -> Iterator[Html]:
    yield heading("For the statistician")
    yield heading("Posterior", 3)
    yield table(fit.summary(), **NUMBER_FORMATS)
    yield heading("Checks", 3)
    yield bullets(
        f"{str(name).capitalize()} ({'passed' if row['passed'] else 'failed'}): {row['finding']}"
        for name, row in checked.iterrows()
    )
    if validation is not None:
        yield heading("Held-out scores", 3)
        yield paragraph("Lower is better, but coverage should be near 0.95.")
        yield table(validation.scores, **NUMBER_FORMATS)
        if show_plots:
            yield image(maps.folds(validation), "Rows of one colour were held out together")
    yield heading("Residuals", 3)
    yield paragraph(
        "The points should follow the line on the left, and show no pattern on the right."
    )
    yield image(charts.residuals(fit), "Quantile residuals")
    if has_variogram(fit._record):
        yield heading("Residual variogram", 3)
        yield paragraph("Points far from the band at short distances call for another kernel.")
        yield image(charts.variogram(fit), "Residual variogram")
    yield heading("Traces", 3)
    yield paragraph("The chains should overlap, with no drift.")
    yield image(charts.traces(fit), "Traces")
    yield heading("Clusters", 3)
    yield paragraph(f"{fit._clustering_line()}. The curve is for the paper's leader clustering.")
    yield image(charts.radius_curve(fit.geometry), "Clusters against radius")
