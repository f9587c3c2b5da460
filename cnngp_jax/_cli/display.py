"""Results as text."""

from typing import TYPE_CHECKING

import click

from cnngp_jax._runtime.types import caution

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from cnngp_jax._api.prediction import Prediction
    from cnngp_jax._io.printout import Printout


def show_table(title: str, table: "pd.DataFrame") -> None:
    from cnngp_jax._infer.convergence import NUMBER_FORMATS

    click.echo(f"\n{title}\n{table.to_string(**NUMBER_FORMATS)}")


def show_printout(printout: "Printout", with_cautions: bool) -> None:
    """Fitting has just given the cautions, all but WAIC's."""
    for message in printout.cautions:
        if with_cautions or message.startswith("WAIC"):
            caution(message)
    click.echo(f"\n{printout.posterior}\n\nChecks\n{printout.checks}")


def show_scores(title: str, prediction: "Prediction", observed: "ArrayLike") -> None:
    from cnngp_jax._evaluate.scores import side_by_side

    scores = side_by_side(prediction.score(observed), prediction.baseline_score(observed))
    show_table(title, scores.rename_axis(columns=prediction._estimand.name))
