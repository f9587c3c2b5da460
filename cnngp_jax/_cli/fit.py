"""`cnngp fit`."""

from pathlib import Path
from typing import Any

import click

from cnngp_jax._cli.display import show_fit


@click.command(context_settings={"show_default": True})
@click.argument("data", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--formula", required=True, help="Such as 'log(zinc) ~ sqrt(dist) + C(ffreq)'.")
@click.option("--coords", nargs=2, default=("x", "y"), help="The coordinate columns.")
@click.option("--neighbors", default=15, help="How many sites each site conditions on.")
@click.option(
    "--clustering", type=click.Choice(["anchored", "leader", "exact"]), default="anchored"
)
@click.option("--chains", default=4, help="The number of chains.")
@click.option("--warmup", default=500, help="Iterations a chain that are dropped.")
@click.option("--draws", default=1000, help="Iterations a chain that are kept.")
@click.option("--seed", default=0, help="The same seed gives the same draws.")
@click.option("--jobs", "n_jobs", default=-1, help="Processes; -1 for one a core.")
@click.option("--progress/--no-progress", default=True, help="Show a progress bar.")
def fit(data: Path, formula: str, **options: Any) -> None:
    """Fit a spatial regression to the table DATA."""
    import pandas as pd

    import cnngp_jax as cn

    show_fit(cn.fit(formula, pd.read_csv(data), **options))
