"""The effect of a covariate."""

import numpy as np
from matplotlib.figure import Figure

from cnngp_jax._evaluation.effects import Effect
from cnngp_jax._inputs.columns.cell_values import as_labels
from cnngp_jax._plots.canvas import literal, new_figure

_MOST_TICKS = 400


def effect_curve(effect: Effect, response: str) -> Figure:
    figure, ((axes,),) = new_figure(1, 1, 4.4, 3.1)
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
        style = {"color": "gray", "alpha": 0.4, "transform": axes.get_xaxis_transform()}
        axes.plot(ticks, np.full(len(ticks), 0.02), "|", **style)
        axes.tick_params(axis="x", labelrotation=30 * (steps.dtype.kind == "M"))
    axes.set(xlabel=literal(effect.name), ylabel=literal(response))
    return figure
