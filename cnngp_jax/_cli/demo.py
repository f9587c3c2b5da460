"""`cnngp demo`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from cnngp_jax._cli.display import show_scores
from cnngp_jax._cli.options import OUTPUT, require_output

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_CELLS = 8
_HIDDEN_SHARE = 0.2
_KM_PER_DEGREE = 111.2


@click.command()
@click.option(
    "--out",
    type=OUTPUT,
    default="cnngp-demo.png",
    help="Where to save the map.",
)
@click.option(
    "--draws", type=int, help="Iterations that each of two chains keeps.  [default: auto]"
)
@click.option(
    "--write",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Instead, write a made-up forest to this folder: plots, two rasters and counties.",
)
def demo(out: Path, draws: int | None, folder: Path | None) -> None:
    """Hide blocks of a real elevation grid, fill them in, and save the map."""
    if folder:
        from cnngp_jax._cli.example import FILES, write_example

        write_example(folder)
        click.echo(f"Saved {', '.join(FILES)} in {folder}")
        return
    import cnngp_jax as cn
    from cnngp_jax._io.atomic import replacing
    from cnngp_jax._plots.maps import gap_filling

    require_output(out, {})
    cells = _elevation_cells()
    hidden = cells["hidden"]
    click.echo(
        f"Land and sea-floor elevation around Vancouver Island: {len(cells):,} cells, "
        f"{hidden.sum():,} of them hidden."
    )
    fit = cn.fit(
        "elevation ~ east + north",
        cells[~hidden],
        ("east", "north"),
        chains=2,
        draws="auto" if draws is None else draws,
    )
    click.echo(f"\n{fit}")
    prediction = fit.predict(cells)
    show_scores("Scores on the hidden cells (m)", prediction, cells["elevation"].where(hidden))
    with replacing(out) as scratch:
        gap_filling(cells.join(prediction.to_frame())).savefig(scratch, dpi=110)
    click.echo(f"\nSaved {out}")


def _elevation_cells() -> "pd.DataFrame":
    import numpy as np
    import pandas as pd
    from matplotlib.cbook import get_sample_data

    grid = get_sample_data("topobathy.npz")
    longitude, latitude = (np.asarray(grid[name], float) for name in ("longitude", "latitude"))  # type: ignore[index]
    elevation = np.asarray(grid["topo"], float)  # type: ignore[index]
    row, column = np.indices(elevation.shape).reshape(2, -1)
    blocks = np.random.default_rng(1).random(elevation.shape) < _HIDDEN_SHARE
    shrink = np.cos(np.radians(latitude.mean()))
    return pd.DataFrame(
        {
            "east": (longitude - longitude[0])[column] * _KM_PER_DEGREE * shrink,
            "north": (latitude - latitude[0])[row] * _KM_PER_DEGREE,
            "elevation": elevation.ravel(),
            "hidden": blocks[row // _BLOCK_CELLS, column // _BLOCK_CELLS],
        }
    )
