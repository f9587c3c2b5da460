"""Plots that are not maps: checks of a fit, the effect of a covariate, and totals through time."""

from itertools import islice

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from cnngp_jax._api.geometry import Geometry
from cnngp_jax._api.result import Fit
from cnngp_jax._api.validation import CrossValidation
from cnngp_jax._data.columns.cells import as_labels
from cnngp_jax._evaluate.effects import Curve, covariate_curves
from cnngp_jax._evaluate.variogram import residual_variogram
from cnngp_jax._gp.leader import Leader
from cnngp_jax._plots.canvas import literal, new_figure
from cnngp_jax._runtime.types import require_choice

_MOST_TRACES = 24
_MOST_TICKS, _MOST_EFFECTS = 400, 12
_MOST_REGIONS, _PANELS_A_ROW = 12, 3


def traces(fit: Fit) -> Figure:
    """Each chain's draws. Of more than 24 parameters, the 24 with the fewest effective draws."""
    names, draws = fit._fitted.scalar_draws()
    shown = np.sort(np.argsort(fit.summary()["ess_bulk"].to_numpy()[: len(names)])[:_MOST_TRACES])
    rows, step = -(-len(shown) // 2), 1 + draws.shape[1] // 2000
    figure, panels = new_figure(rows, 2, 10, 0.4 + 1.5 * rows)
    for axes, index in zip(panels.flat, shown, strict=False):
        axes.plot(np.arange(draws.shape[1])[::step], draws[:, ::step, index].T, lw=0.5, alpha=0.7)
        axes.set_title(literal(names[index]), fontsize="medium")
    for axes in panels.flat[len(shown) :]:
        axes.remove()
    figure.supxlabel("draw", fontsize="medium")
    return figure


def variogram(fit: Fit) -> Figure:
    """The semivariogram of y - X beta, against what the fitted kernel and noise imply."""
    table = residual_variogram(fit._record)
    figure, ((axes,),) = new_figure(1, 1, 6.5, 4)
    axes.fill_between(
        table["distance"], table["lower"], table["upper"], alpha=0.25, label="fit, 95%"
    )
    axes.plot(table["distance"], table["fitted"], label="fit, median")
    axes.plot(table["distance"], table["empirical"], "ko", markersize=4, label="residuals")
    unit = " (km)" if fit._record.observations.space.lonlat else ""
    axes.set(xlabel=f"distance{unit}", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    axes.set_title(f"Residuals of {literal(fit._record.observations.responses.columns[0])}")
    axes.legend()
    return figure


def residuals(fit: Fit) -> Figure:
    """The first response's quantile residuals against the normal's, and against fitted values.

    A hurdle has a row of panels for each part. Large data are sampled.
    """
    parts, name = fit._fitted.left_out, fit._record.observations.responses.columns[0]
    figure, panels = new_figure(len(parts), 2, 10, 4 * len(parts))
    for (left, right), (label, (rows, *_)) in zip(panels, parts.items(), strict=True):
        count = len(rows.rows)
        style = {"s": np.clip(5000 / count, 0.5, 15), "linewidths": 0, "rasterized": True}
        left.scatter(ndtri((np.arange(count) + 0.5) / count), np.sort(rows.residuals), **style)
        left.axline((0, 0), slope=1, color="gray", linestyle="--")
        left.set(xlabel="normal quantile", ylabel=f"residual of {literal(name)} {label[1:-1]}")
        right.scatter((np.argsort(np.argsort(rows.mean)) + 0.5) / count, rows.residuals, **style)
        right.axhline(0, color="gray", linestyle="--")
        right.set(xlabel="rank of the fitted value")
    return figure


def radius_curve(geometry: Geometry) -> Figure:
    """The paper's plot of kappa against the leader radius, with its elbow."""
    curve = geometry.radius_curve()
    figure, ((axes,),) = new_figure(1, 1, 6.5, 4)
    axes.plot(curve.radius, curve.n_clusters, "o-")
    axes.axvline(curve.elbow, color="gray", linestyle="--", label="elbow")
    if isinstance(geometry.clustering, Leader) and geometry.clustering.radius:
        axes.axvline(geometry.clustering.radius, color="C1", linestyle=":", label="radius used")
    axes.set(xlabel="radius", ylabel="leader clusters, on at most 10,000 sites", ylim=(0, None))
    axes.legend()
    return figure


def calibration(validation: CrossValidation) -> Figure:
    """Held-out values against their predictions, and how often central intervals covered them."""
    rows = validation.predictions
    figure, ((left, right),) = new_figure(1, 2, 10, 4.2)
    size = np.clip(5000 / len(rows), 0.5, 15)
    left.scatter(rows["mean"], rows["observed"], s=size, alpha=0.5, linewidths=0, rasterized=True)
    left.axline((rows["mean"].mean(),) * 2, slope=1, color="gray", linestyle="--")
    left.set(xlabel="predictive mean", ylabel="held-out value")
    levels = np.linspace(0, 1, 51)
    right.plot(levels, [np.mean(np.abs(2 * rows["pit"] - 1) <= level) for level in levels])
    right.plot([0, 1], [0, 1], color="gray", linestyle="--")
    right.set(xlabel="level of the interval", ylabel="share of held-out values inside it")
    return figure


def effects(fit: Fit, response: str | None = None) -> Figure:
    """The mean response along each covariate, smooths included, with its 95% band.

    The other covariates stay at their middle or commonest value. A hurdle has panels for each part.

    Args:
        response: Which one, of several.
    """
    number = fit._record.observations.response_number(response)
    if not (curves := part_curves(fit, number, False)):
        raise ValueError("The model has no covariates.")
    columns = min(len(curves), _PANELS_A_ROW)
    figure, panels = new_figure(
        rows := -(-len(curves) // columns), columns, 4 * columns, 3.1 * rows
    )
    for axes, each in zip(panels.flat, curves, strict=False):
        _draw_curve(axes, *each)
    for axes in panels.flat[len(curves) :]:
        axes.remove()
    return figure


def part_curves(fit: Fit, response: int, undone: bool) -> list[tuple[Curve, str]]:
    """Of each part, with what they show. `undone` asks for the column inside a transform."""
    fitted, rows = fit._fitted, fit._record.observations
    name = rows.own_law(response)[0] if undone else rows.responses.columns[response]
    return [
        (each, fitted.curves[label].format(name))
        for label, part in fitted.parts.items()
        for each in islice(covariate_curves(part, response, undone and not label), _MOST_EFFECTS)
    ]


def effect_curve(effect: Curve, response: str) -> Figure:
    figure, ((axes,),) = new_figure(1, 1, 4.4, 3.1)
    _draw_curve(axes, effect, response)
    return figure


def _draw_curve(axes: Axes, effect: Curve, response: str) -> None:
    (lower, median, upper), steps = effect.curve.to_numpy().T, effect.curve.index
    if effect.observed is None:
        places, names = np.arange(len(steps)), map(literal, as_labels(steps.to_series()))
        axes.errorbar(places, median, [median - lower, upper - median], fmt="o", capsize=3)
        axes.set_xticks(places, [name[:20] for name in names], rotation=45 * (len(steps) > 4))
        axes.set_xlim(-0.5, len(steps) - 0.5)
    else:
        axes.fill_between(steps, lower, upper, alpha=0.3)
        axes.plot(steps, median)
        ticks = effect.observed.iloc[:: 1 + len(effect.observed) // _MOST_TICKS]
        heights, along = np.full(len(ticks), 0.02), axes.get_xaxis_transform()
        axes.plot(ticks, heights, "|", color="gray", alpha=0.4, transform=along)
        axes.tick_params(axis="x", labelrotation=30 * (steps.dtype.kind == "M"))
    axes.set(xlabel=literal(effect.name), ylabel=literal(response))


def totals(table: pd.DataFrame, column: str = "total") -> Figure:
    """Totals through time with their 95% band. Of more than 12 regions, the 12 with the largest.

    Args:
        table: What `Prediction.aggregate` gives for a fit with `time`.
        column: `"total"` or `"mean"`.
    """
    require_choice("column", column, ("total", "mean"))
    times = table.index.get_level_values(-1)
    if "mean_lower" in table and column not in table:
        raise ValueError("The table has no totals. Give weights to aggregate, or plot the 'mean'.")
    if f"{column}_lower" not in table or times.dtype.kind not in "iufM":
        raise ValueError("Plot the table that aggregate gives for a fit with time.")
    parts = {"": table}
    if table.index.nlevels > 1:
        labels = table.index.droplevel(-1).to_flat_index()
        largest = table[column].groupby(labels).mean().nlargest(_MOST_REGIONS).index
        parts = {literal(name): table[labels.isin([name])] for name in largest}
    columns = min(len(parts), _PANELS_A_ROW)
    rows, height = -(-len(parts) // columns), 4 if len(parts) == 1 else 2.6
    figure, panels = new_figure(rows, columns, 7 if columns == 1 else 10, rows * height)
    for axes, (name, part) in zip(panels.flat, parts.items(), strict=False):
        steps = part.index.get_level_values(-1)
        axes.fill_between(steps, part[f"{column}_lower"], part[f"{column}_upper"], alpha=0.3)
        axes.plot(steps, part[column], "o-", markersize=np.clip(100 / len(part), 0.5, 5))
        axes.set_title(name, fontsize="medium")
        if part[f"{column}_lower"].min() >= 0:
            axes.set_ylim(bottom=0)
        if times.dtype.kind == "M":
            axes.tick_params(axis="x", labelrotation=30)
        else:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=times.dtype.kind != "f"))
            axes.ticklabel_format(axis="x", useOffset=False)
    for axes in panels.flat[len(parts) :]:
        axes.remove()
    of = f" of {table.columns.name}" if table.columns.name else ""
    figure.supxlabel(literal(times.name), fontsize="medium")
    figure.supylabel(literal(f"{column}{of}, with its 95% band"), fontsize="medium")
    return figure
