"""Totals through time."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cnngp_jax._plots.canvas import literal, new_figure
from cnngp_jax._types import require_choice

_MOST_REGIONS, _PANELS_A_ROW = 12, 3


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
