"""Maps."""

import pandas as pd
from matplotlib.figure import Figure


def plot_gap_filling(cells: pd.DataFrame) -> Figure:
    """The demo's grid: the truth with the hidden blocks outlined, the mean and the sd."""
    grid = cells.pivot(index="north", columns="east")
    east, north = grid["mean"].columns, grid.index
    figure = Figure(figsize=(13, 3.6), layout="constrained")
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
    for axes, (name, title, style) in zip(figure.subplots(1, 3, sharey=True), panels, strict=True):
        figure.colorbar(axes.pcolormesh(east, north, grid[name], **style), shrink=0.85)
        axes.set(title=title, xlabel="km east", aspect="equal")
    figure.axes[0].contour(east, north, grid["hidden"], [0.5], colors="black", linewidths=0.7)
    figure.axes[0].set_ylabel("km north")
    return figure
