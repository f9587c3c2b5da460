"""Results as text."""

import textwrap
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from cnngp_jax._api.prediction import Prediction
    from cnngp_jax._api.result import Fit


def show_table(title: str, table: "pd.DataFrame") -> None:
    from cnngp_jax._fitting.convergence import NUMBER_FORMATS

    click.echo(f"\n{title}\n{table.to_string(**NUMBER_FORMATS)}")


def show_fit(fit: "Fit") -> None:
    click.echo(f"\n{fit}")
    if fit._record.posterior.w:
        click.echo(f"WAIC {fit.waic()['waic']:.1f}")
    click.echo(
        "Seconds: " + ", ".join(f"{name} {value:.1f}" for name, value in fit.timings.items())
    )


def show_checks(fit: "Fit") -> None:
    click.echo("\nChecks")
    for name, row in fit.check().iterrows():
        text = f"{'ok' if row['passed'] else 'FAIL':4}  {name}: {row['finding']} {row['remedy']}"
        click.echo(textwrap.fill(text, 100, subsequent_indent=" " * 6, break_on_hyphens=False))


def show_scores(title: str, prediction: "Prediction", observed: "ArrayLike") -> None:
    from cnngp_jax._evaluation.scores import side_by_side

    show_table(title, side_by_side(prediction.score(observed), prediction.baseline_score(observed)))
