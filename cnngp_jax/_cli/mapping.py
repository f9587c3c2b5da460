"""What `cnngp predict` and `cnngp report` share: where to predict, and what to sum over."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cnngp_jax._cli.options import INPUT, read, together

if TYPE_CHECKING:
    import pandas as pd

READING = ("where", "encoding", "decimal", "layer")

region_options = together(
    click.option(
        "--regions",
        metavar="COLUMN",
        help="The column that labels each region.  [default: all rows are one]",
    ),
    click.option("--polygons", type=INPUT, help="A vector file of regions, which has that column."),
    click.option("--polygon-layer", help="The layer of --polygons, of several."),
    click.option(
        "--weights",
        metavar="area|COLUMN|NUMBER",
        help="Each row's area, for totals; area is a cell's own, in hectares.",
    ),
)


def read_new(path: Path | None, options: dict[str, Any], called: str) -> "pd.DataFrame | None":
    for name in (name for name in READING if options[name] and not path):
        raise click.UsageError(f"--{name} says how to read {called}, so it needs that.")
    return read(path, options) if path else None


def read_regions(table: "pd.DataFrame | None", options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `aggregate`."""
    from cnngp_jax._data.columns.cells import column
    from cnngp_jax._io.reading.gis import read_polygon_file

    weights, name = _weights(table, options["weights"]), options["regions"]
    if options["polygons"]:
        polygons = read_polygon_file(options["polygons"], options["polygon_layer"])
        return {"regions": polygons.set_index(column(polygons, name)), "weights": weights}
    if name and table is None:
        raise click.UsageError("On the grid of --covariate, --regions needs --polygons.")
    return {"regions": column(table, name) if name else None, "weights": weights}


def _weights(table: "pd.DataFrame | None", given: str | None) -> "float | str | pd.Series | None":
    """`cell:area` and `column:area` tell the two meanings of area apart."""
    from cnngp_jax._data.columns.cells import column, has_column

    if given is None:
        return None
    with suppress(ValueError):
        return float(given)
    if given == "area" and table is not None and has_column(table, given):
        raise ValueError(
            f"--weights area could be the column {column(table, given).name!r}, or each cell's own "
            "area in hectares. Write --weights column:area or --weights cell:area."
        )
    if given in ("area", "cell:area"):
        return "area"
    if table is None:
        raise click.UsageError("On the grid of --covariate, --weights is area or a number.")
    return column(table, given.removeprefix("column:"))
