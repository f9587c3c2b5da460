"""Cross-validation in space or time, beside plain regression."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import effective_n_jobs
from tqdm.auto import tqdm

from cnngp_jax._api.fitting import run
from cnngp_jax._api.result import Fit
from cnngp_jax._data.columns.cells import column, distinct_cells, same_name
from cnngp_jax._evaluate.folds import hexagonal_folds, temporal_folds
from cnngp_jax._evaluate.scores import (
    limited_scores,
    mean_scores,
    row_scores,
    side_by_side,
    warn_if_beaten,
)
from cnngp_jax._infer.plan import require_room_for
from cnngp_jax._model.families.support import SIDE
from cnngp_jax._model.observations import Observations
from cnngp_jax._options import FitOptions, ValidationOptions, documented
from cnngp_jax._parts.hurdle import fitted_kind
from cnngp_jax._parts.settling import Settling
from cnngp_jax._runtime.types import Ints, ReliabilityWarning, caution, notice, require_choice
from cnngp_jax._runtime.workers import count_workers, on_this_machine, require_jobs, workers

_MOST_FOLDS = 1000  # Each is a fit.


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """Made by `cross_validate`.

    Attributes:
        scores: The rows `spatial model` and `plain regression`, scored over all folds together.
        predictions: For each row with a response: its coordinates and any time, `fold`,
            `observed`, `mean`, `sd`, `lower`, `upper`, its own `crps` (and for counts `log_loss`,
            `brier`), `pit` (the predicted probability of a lower value), and plain regression's
            `baseline_mean` and so on. Where some values are only limits, `limit` is -1 below one
            and 1 above, and the scores are `log_loss` and `coverage`.
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame

    @classmethod
    def _from_predictions(cls, rows: pd.DataFrame) -> "CrossValidation":
        if not {"fold", "observed", "pit", "mean", "baseline_mean"} <= set(rows):
            raise ValueError("That table is not the output of cross-validation.")
        plain = rows.filter(regex="^baseline_")
        plain.columns = plain.columns.str.removeprefix("baseline_")
        scores, baseline = (mean_scores(rows["observed"], part) for part in (rows, plain))
        warn_if_beaten(scores, baseline)
        return cls(side_by_side(scores, baseline).rename_axis(columns=rows.columns.name), rows)


@documented(ValidationOptions)
def cross_validate(
    formula: str,
    data: Any,
    coords: Sequence[str] | str | None = None,
    *,
    folds: int | str = ValidationOptions.folds,
    hold_out: str = ValidationOptions.hold_out,
    hexagons: int = ValidationOptions.hexagons,
    response: str | None = ValidationOptions.response,
    calibrate: bool = ValidationOptions.calibrate,
    **options: Any,
) -> CrossValidation:
    """Predict each fold of hexagons, or of times, from a fit to the others.

    Other options are those of `fit`. `n_jobs` processes share the folds, and each fold has its own
    `checkpoint`, the given name with `.fold1` and so on.
    """
    given, parts = Settling().settle(FitOptions(formula, data, coords, **options))
    table, (spec, used) = given.data, parts[-1]
    n_jobs, checkpoint = require_jobs(given.n_jobs), given.checkpoint
    whole = spec.observations
    table = table.iloc[used]
    for part, _ in parts:
        table = part.observations.conform(table)
    space, number = whole.space, parts[0][0].observations.response_number(response)
    kind, first = fitted_kind(given.hurdle), parts[0].spec.observations
    truth, term = kind.truth(first, table, number), kind.scale(first, number)
    require_choice("hold_out", hold_out, ("hexagons", "times", "last"))
    labels = None
    if isinstance(folds, str):
        fold, labels = _own_folds(table, folds, hold_out)
    elif hold_out == "hexagons":
        fold = hexagonal_folds(whole.points, space.lonlat, folds, hexagons, given.seed)
    else:
        fold = _folds_of_times([part.observations for part, _ in parts], folds, hold_out)
    folds, sides = int(fold.max()) + 1, None
    if SIDE in first.marks:
        sides = np.zeros(len(table))
        sides[np.isin(used, parts[0].rows)] = first.marks[SIDE][:, number]
    count = count_workers(n_jobs, folds)
    # Cores to spare go to each fold's chains. On a cluster a task has one thread.
    spare = max(1, effective_n_jobs(n_jobs) // count) if on_this_machine() else 1
    if on_this_machine():
        require_room_for(spec, given.chains, 0, min(spare, given.chains), count)

    def task(number: int) -> Callable[[], tuple[pd.DataFrame, list[str]]]:
        held = np.flatnonzero((fold == number) & np.isfinite(truth))
        own = None if checkpoint is None else f"{os.fspath(checkpoint)}.fold{number + 1}"
        of_fold = replace(
            given, data=table[fold != number], checkpoint=own, n_jobs=spare, progress=False
        )
        label = number + 1 if labels is None else labels[number]
        observed = pd.DataFrame({"fold": label, "observed": truth[held]}, held)
        if sides is not None:
            observed["limit"] = sides[held]
        return partial(_score_fold, of_fold, table.iloc[held], observed, response, calibrate)

    frames = []
    with workers(count) as pool:
        results = pool.run(map(task, range(folds)))
        for frame, cautions in tqdm(results, "folds", folds, disable=not given.progress):
            frames.append(frame)
            for message in cautions:
                caution(f"Fold {len(frames)}: {message}")
    scored = pd.concat(frames).sort_index()
    if skipped := np.isfinite(truth[fold >= 0]).sum() - len(scored):
        notice(f"{skipped} rows are not scored: no other fold has their factor level.")
    names = [f"{name}_" if name in scored else name for name in space.coords]
    where = pd.DataFrame(whole.coordinates, columns=names)
    for steps, labels in whole.timeline.axes(whole.timeline.fitted):
        where[f"{labels.name}{'_' * (labels.name in scored)}"] = labels[steps]
    scored = where.join(scored, how="inner")
    scale = None if first.response_side(number).columns == [term] else term
    scored = scored.set_axis(table.index[scored.index]).rename_axis(columns=scale)
    return CrossValidation._from_predictions(scored)


def _own_folds(table: pd.DataFrame, name: str, hold_out: str) -> tuple[Ints, pd.Index]:
    if hold_out != ValidationOptions.hold_out:
        raise ValueError("With folds of your own, leave hold_out out.")
    codes, cells = distinct_cells(column(table, name))
    if not 0 < len(cells) <= _MOST_FOLDS or (len(cells) == 1 and codes.min() == 0):
        raise ValueError(
            f"The column {name!r} has {len(cells):,} folds. It needs from 2 to {_MOST_FOLDS}, or "
            "one beside rows in which it is empty."
        )
    return codes, pd.Index(cells)


def _folds_of_times(parts: list[Observations], n_folds: int, hold_out: str) -> Ints:
    """A row that is never held out has the fold -1."""
    timeline = parts[-1].timeline.required(f"hold_out={hold_out!r}")
    if any(same_name(name, timeline.name) for part in parts for name in part.factors):
        raise ValueError(
            f"With {timeline.name!r} as a factor, nothing can be predicted at a time that is held "
            f"out. Write (1 | {timeline.name}) instead, or hold out hexagons."
        )
    fold = temporal_folds(timeline.fitted, n_folds)
    return np.where(fold == n_folds - 1, 0, -1) if hold_out == "last" else fold


def _score_fold(
    options: FitOptions,
    held: pd.DataFrame,
    rows: pd.DataFrame,
    response: str | None,
    calibrate: bool,
) -> tuple[pd.DataFrame, list[str]]:
    """Also returns the warnings, which a worker process could not show."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReliabilityWarning)
        try:
            fitted = Fit(run(options, Settling().specify(options)))
        except ValueError as error:
            raise ValueError(
                f"Without fold {rows['fold'].max()} the model cannot be fitted: {error} If a level "
                "or a covariate occurs in few places, merge or drop it, or use more hexagons."
            ) from error
        # These rows were checked with all the others.
        checked: dict[str, Any] = {
            "missing": {name: [] for name in held},
            "unseen": "new",
            "extrapolate": True,
            "calibrate": calibrate,
        }
        prediction = fitted.predict(held, response=response, n_jobs=1, progress=False, **checked)
    known = np.isfinite(prediction._marginals.location)
    rows, ours, plain = (
        rows[known],
        prediction._marginals.at(known),
        prediction._law.baseline().at(known),
    )
    observed, family = rows["observed"].to_numpy(), prediction._estimand.family
    if "limit" in rows:
        given = family.support, observed, rows["limit"].to_numpy()
        scores, baseline = (limited_scores(each, *given) for each in (ours, plain))
    else:
        scores = row_scores(ours, observed).assign(pit=ours.pit(observed))
        baseline = row_scores(plain, observed)
    scores = scores.join(baseline.add_prefix("baseline_"))
    cautions = [str(each.message) for each in caught if each.category is ReliabilityWarning]
    return rows.join(scores.set_axis(rows.index)), cautions
