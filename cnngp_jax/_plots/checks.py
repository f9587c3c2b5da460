"""Plots that check a fit."""

import numpy as np
from matplotlib.figure import Figure

from cnngp_jax._api.result import Fit
from cnngp_jax._api.validation import CrossValidation
from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._approximation.leader import Leader
from cnngp_jax._evaluation.variogram import residual_variogram
from cnngp_jax._plots.canvas import literal, new_figure

_MOST_TRACES = 24


def traces(fit: Fit) -> Figure:
    """Each chain's draws. Of more than 24 parameters, the 24 with the fewest effective draws."""
    names, draws = fit._record.scalar_draws()
    shown = np.sort(np.argsort(fit.summary()["ess_bulk"].to_numpy())[:_MOST_TRACES])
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
