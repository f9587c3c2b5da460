"""What `cnngp predict` and `cnngp report` share: where to predict, and what to sum over."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cnngp_jax._cli.options import INPUT, read, together

if TYPE_CHECKING:
    import pandas as pd

READING = ("where", "encoding", "decimal", "missing", "layer")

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
        help="Each row's area, for totals; area is a cell's own, in hectares.  [default: 1]",
    ),
)


def read_new(path: Path | None, options: dict[str, Any], called: str) -> "pd.DataFrame | None":
    for name in (name for name in READING if options[name] and not path):
        raise click.UsageError(f"--{name} says how to read {called}, so it needs that.")
    return read(path, options) if path else None


def read_regions(table: "pd.DataFrame | None", options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `aggregate`."""
    from cnngp_jax._inputs.columns.table import column
    from cnngp_jax._io.reading.gis import read_polygon_file

    weights, name = _weights(table, options["weights"]), options["regions"]
    if options["polygons"]:
        polygons = read_polygon_file(options["polygons"], options["polygon_layer"])
        return {"regions": polygons.set_index(column(polygons, name)), "weights": weights}
    if name and table is None:
        raise click.UsageError("On the grid of --covariate, --regions needs --polygons.")
    return {"regions": column(table, name) if name else None, "weights": weights}


def _weights(table: "pd.DataFrame | None", given: str | None) -> "float | str | pd.Series":
    """A column called area comes first."""
    from cnngp_jax._inputs.columns.table import column, has_column

    try:
        return float(given or 1)
    except ValueError:
        if given == "area" and (table is None or not has_column(table, given)):
            return given
        if table is None:
            raise click.UsageError(
                "On the grid of --covariate, --weights is area or a number."
            ) from None
        return column(table, given)
