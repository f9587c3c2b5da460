"""Maps."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from cnngp_jax._api.prediction import Prediction
from cnngp_jax._api.validation import CrossValidation
from cnngp_jax._data.columns.cells import as_labels
from cnngp_jax._data.places.grids import Grid, find_grid
from cnngp_jax._data.places.places import Places, find_raster
from cnngp_jax._data.times import some_times
from cnngp_jax._plots.canvas import literal, new_figure
from cnngp_jax._runtime.types import Floats, require_choice

_COLORS = {"mean": "viridis", "sd": "magma"}
_MOST_CELLS_PER_ROW = 10
_MOST_CELLS_DRAWN = 25_000_000


def maps(prediction: Prediction) -> Figure:
    """The predictive mean and sd, over the first two coordinates or along the only one.

    Of several times or depths at the same places, it shows the first, and names it in the title.
    """
    return _maps(prediction._preview, [("mean", "sd")])[0]


def separate_maps(prediction: Prediction) -> list[Figure]:
    """So that a narrow page can put one under the other."""
    return _maps(prediction, [("mean",), ("sd",)])


def _maps(prediction: Prediction, layout: list[tuple[str, ...]]) -> list[Figure]:
    frame, places = prediction.to_frame(), prediction._rows.places
    coords = places.coords[places.east_north]
    name = literal(prediction._estimand.name)
    if coords.shape[1] == 1:
        figure, ((axes,),) = new_figure(1, 1, 10, 4)
        frame = frame.set_axis(
            coords.iloc[:, 0]
            if places.labels.dtypes.iloc[0].kind != "M"
            else places.labels.iloc[:, 0]
        ).sort_index()
        axes.fill_between(frame.index, frame["lower"], frame["upper"], alpha=0.3, label="95%")
        axes.plot(frame["mean"], label="mean")
        axes.set(xlabel=literal(coords.columns[0]), ylabel=name)
        axes.legend()
        return [figure]
    (coords, grid), shown = _plane(places), np.ones(len(frame), bool)
    if places.further and coords.duplicated().mean() >= 1 / 3:
        further = places.labels[places.further].reset_index(drop=True)
        shown = further.groupby(places.further, sort=False, dropna=False).ngroup().to_numpy() == 0
        name += "\n" + literal(", ".join(f"{k} = {v.iloc[0]}" for k, v in further.items()))
    figures = []
    for columns in layout:
        figure, (panels,) = new_figure(
            1, len(columns), 5 * len(columns), 4.5, sharex=True, sharey=True
        )
        for axes, column in zip(panels, columns, strict=True):
            values = frame[column].to_numpy()[shown]
            painted = _paint(axes, coords[shown], values, grid, cmap=_COLORS[column])
            figure.colorbar(painted, shrink=0.8)
            axes.set_title(f"Predictive {column} of {name}")
        figures.append(figure)
    return figures


def maps_by_time(prediction: Prediction, column: str = "mean") -> Figure:
    """A small map for each time, on one scale. Of more than 12 times, 12 that are evenly spread.

    Args:
        prediction: Of a fit with `time`.
        column: `"mean"`, `"sd"`, `"lower"` or `"upper"`.
    """
    frame, times = prediction.to_frame(), prediction._rows.times
    timeline = prediction._rows.timeline.required("maps_by_time")
    require_choice("column", column, list(frame))
    if not np.isfinite(frame[column]).any():
        raise ValueError(f"{prediction._estimand.name} has no values that change with time.")
    steps, values = some_times(times), frame[column].to_numpy()
    coords, grid = _plane(prediction._rows.places)
    columns = int(np.ceil(np.sqrt(len(steps))))
    rows = -(-len(steps) // columns)
    figure, panels = new_figure(rows, columns, 10, 0.5 + 8 * rows / columns)
    # A few hot spots would leave all else in one colour.
    low, high = np.nanquantile(values, [0.005, 0.995])
    labels = as_labels(timeline.labels(steps).to_series())
    for axes, step, label in zip(panels.flat, steps, labels, strict=False):
        painted = _paint(
            axes, coords[times == step], values[times == step], grid, vmin=low, vmax=high
        )
        axes.set(title=literal(label), xlabel="", ylabel="", xticks=[], yticks=[])
    for axes in panels.flat[len(steps) :]:
        axes.remove()
    title = f"Predictive {column} of {literal(prediction._estimand.name)}"
    figure.colorbar(painted, ax=panels.flat[: len(steps)], shrink=0.6, label=title, extend="both")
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


def _plane(places: Places) -> tuple[pd.DataFrame, Grid | None]:
    """East and north, and any grid that the rows were read from."""
    if (raster := find_raster(places)) and raster.inherited:
        return raster.plane, raster.grid if np.prod(
            raster.grid.shape
        ) <= _MOST_CELLS_DRAWN else None
    return places.coords[places.east_north], None


def _paint(
    axes: Axes, coords: pd.DataFrame, values: Floats, grid: Grid | None = None, **style: Any
) -> ScalarMappable:
    """Cells of `grid`, or of one that the rows fill a good part of; dots otherwise."""
    points = np.zeros((len(coords), 2))
    points[:, : min(2, coords.shape[1])] = coords.to_numpy()[:, :2]
    axes.set(**dict(zip(("xlabel", "ylabel"), map(literal, coords.columns), strict=False)))
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(axis="x", nbins=4)
    width, height = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    aspect: Literal["equal", "auto"] = "equal" if width / 10 < height < 10 * width else "auto"
    if grid is None and (found := find_grid(points)):
        grid = found if np.prod(found.shape) <= _MOST_CELLS_PER_ROW * len(points) else None
    if grid is None:
        axes.set_aspect(aspect)
        size = np.clip(30_000 / len(points), 0.5, 30)
        return axes.scatter(
            points[:, 0], points[:, 1], c=values, s=size, linewidths=0, rasterized=True, **style
        )
    image, cells = np.full(grid.shape, np.nan), grid.cells(points)
    image.flat[cells[cells >= 0]] = values[cells >= 0]
    (rows, columns), (a, b, c, d, e, f) = grid.shape, grid.transform
    placing = Affine2D.from_values(a, d, b, e, c, f) + axes.transData
    style |= {"aspect": aspect, "interpolation": "nearest", "transform": placing}
    painted = axes.imshow(image, extent=(0, columns, rows, 0), **style)
    x, y = grid.position(np.array([0, 0, rows, rows]), np.array([0, columns, 0, columns]))
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    return painted
