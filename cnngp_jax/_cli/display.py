"""Results as text."""

from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    import pandas as pd

    from cnngp_jax._model.result import Fit


def show_table(title: str, table: "pd.DataFrame") -> None:
    formats = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
    text = table.to_string(
        float_format="{:.4g}".format,
        formatters={name: pattern.format for name, pattern in formats.items()},
    )
    click.echo(f"\n{title}\n{text}")


def show_fit(fit: "Fit") -> None:
    geometry = fit.geometry
    show_table("Posterior", fit.summary())
    click.echo(
        f"\n{geometry.n_sites:,} sites, {geometry.n_neighbors} neighbours, "
        f"{geometry.n_clusters:,} clusters"
    )
    click.echo(
        "Seconds: " + ", ".join(f"{name} {value:.1f}" for name, value in fit.timings.items())
    )
