"""Maps."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from cnngp_jax._io.grids import find_grid
from cnngp_jax._model.prediction import Prediction
from cnngp_jax._model.validation import CrossValidation
from cnngp_jax._plots.canvas import literal, new_figure
from cnngp_jax._types import Array


def maps(prediction: Prediction) -> Figure:
    """The predictive mean and sd, over the first two coordinates or along the only one."""
    frame, coords = prediction.to_frame(), prediction._coords
    name = literal(prediction._name)
    if coords.shape[1] == 1:
        figure, ((axes,),) = new_figure(1, 1, 10, 4)
        frame = frame.set_axis(coords.iloc[:, 0]).sort_index()
        axes.fill_between(frame.index, frame["lower"], frame["upper"], alpha=0.3, label="95%")
        axes.plot(frame["mean"], label="mean")
        axes.set(xlabel=literal(coords.columns[0]), ylabel=name)
        axes.legend()
        return figure
    figure, (panels,) = new_figure(1, 2, 10, 4.5, sharex=True, sharey=True)
    for axes, column, colors in zip(panels, ("mean", "sd"), ("viridis", "magma"), strict=True):
        figure.colorbar(_paint(axes, coords, frame[column].to_numpy(), cmap=colors), shrink=0.8)
        axes.set_title(f"Predictive {column} of {name}")
    return figure


def folds(validation: CrossValidation) -> Figure:
    """Which fold each row was held out in."""
    rows = validation.predictions
    count, coords = int(rows["fold"].max()), rows.iloc[:, : list(rows).index("fold")]
    figure, ((axes,),) = new_figure(1, 1, 6, 5)
    colors = colormaps["turbo"].resampled(count)
    painted = _paint(axes, coords, rows["fold"].to_numpy(), cmap=colors, vmin=0.5, vmax=count + 0.5)
    figure.colorbar(painted, ticks=np.arange(1, count + 1), shrink=0.8, label="fold")
    axes.set_title("Cross-validation folds")
    return figure


def gap_filling(cells: pd.DataFrame) -> Figure:
    """The demo's grid: the truth with the hidden blocks outlined, the mean and the sd."""
    grid = cells.pivot(index="north", columns="east")
    east, north = grid["mean"].columns, grid.index
    figure, (row,) = new_figure(1, 3, 13, 3.2, sharey=True)
    heights = {
        "cmap": "terrain",
        "vmin": cells["elevation"].min(),
        "vmax": cells["elevation"].max(),
    }
    panels = (
        ("elevation", "Truth, hidden blocks outlined (m)", heights),
        ("mean", "Predictive mean (m)", heights),
        ("sd", "Predictive sd (m)", {"cmap": "magma"}),
    )
    for axes, (name, title, style) in zip(row, panels, strict=True):
        figure.colorbar(axes.pcolormesh(east, north, grid[name], **style), shrink=0.85)
        axes.set(title=title, xlabel="km east", aspect="equal")
    row[0].contour(east, north, grid["hidden"], [0.5], colors="black", linewidths=0.7)
    row[0].set_ylabel("km north")
    return figure


def _paint(axes: Any, coords: pd.DataFrame, values: Array, **style: Any) -> Any:
    """Cells where the rows fill a good part of a grid, and dots otherwise."""
    points = np.zeros((len(coords), 2))
    points[:, : min(2, coords.shape[1])] = coords.to_numpy()[:, :2]
    axes.set(**dict(zip(("xlabel", "ylabel"), map(literal, coords.columns), strict=False)))
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(axis="x", nbins=4)
    width, height = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    aspect = "equal" if width / 10 < height < 10 * width else "auto"
    grid = find_grid(points)
    if grid is None or len(grid.x) * len(grid.y) > 10 * len(points):
        axes.set_aspect(aspect)
        size = np.clip(30_000 / len(points), 0.5, 30)
        return axes.scatter(*points.T, c=values, s=size, linewidths=0, rasterized=True, **style)
    image, placed = np.full((len(grid.y), len(grid.x)), np.nan), grid.row >= 0
    image[grid.row[placed], grid.column[placed]] = values[placed]
    dx, dy = np.array(grid.steps) / 2
    extent = (grid.x[0] - dx, grid.x[-1] + dx, grid.y[-1] - dy, grid.y[0] + dy)
    return axes.imshow(image, extent=extent, aspect=aspect, interpolation="nearest", **style)
