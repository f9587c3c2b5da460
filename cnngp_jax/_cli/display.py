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
    show_table("Posterior", fit.summary())
    click.echo(f"\n{fit._clustering_line()}")
    click.echo(
        "Seconds: " + ", ".join(f"{name} {value:.1f}" for name, value in fit.timings.items())
    )
