"""Presence times the values above zero. The parts are independent, also given the data."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from cnngp_jax._families.shared.hurdle_marginals import HurdleMarginals
from cnngp_jax._families.shared.linked import LOG
from cnngp_jax._families.shared.marginals import Marginals
from cnngp_jax._families.shared.normal_marginals import NormalMarginals
from cnngp_jax._fitting.posterior import PRESENCE
from cnngp_jax._fitting.predicting import Estimand
from cnngp_jax._fitting.predictive import OfPredictor, Predictive
from cnngp_jax._fitting.priors import Priors
from cnngp_jax._fitting.record import FitRecord
from cnngp_jax._inputs.formulas.terms import parse_formula
from cnngp_jax._inputs.new_rows import held_out_values
from cnngp_jax._prediction.predictor import Part
from cnngp_jax._prediction.stream import Settings
from cnngp_jax._types import Floats
from cnngp_jax._workers import both, on_this_machine

# Added to a seed for the presence, so that the parts share no random numbers.
PRESENCE_SEED = 2**40
_WORTH_A_THREAD = 5000  # rows


def split_priors(given: Priors) -> tuple[Priors, Priors]:
    """For the values above zero, and for presence. Only those of the kernel's shape serve both."""
    marked = {name: prior for name, prior in given.by_name.items() if name.endswith(PRESENCE)}
    others = {name: prior for name, prior in given.by_name.items() if name not in marked}
    own = {name.removesuffix(PRESENCE): prior for name, prior in marked.items()}
    return replace(given, by_name=others), Priors(phi=given.phi, nu=given.nu, by_name=own)


def presence_of(
    presence: FitRecord, target: str, table: pd.DataFrame, settings: Settings, unseen: str
) -> OfPredictor:
    """Whether a new value is above zero, or with the target `signal` the chance of it."""
    estimand = Estimand(target, 0, "the chance of presence", presence.observations.model.family)
    settings = settings._replace(seed=settings.seed + PRESENCE_SEED)
    return OfPredictor(presence, estimand, table, settings, unseen)


class OfHurdle(Predictive):
    """Of a new value, or of the chance of presence times the positive part's signal."""

    def __init__(
        self,
        record: FitRecord,
        estimand: Estimand,
        table: pd.DataFrame,
        settings: Settings,
        unseen: str,
    ) -> None:
        assert record.presence is not None
        self._all_rows, self.estimand = record.presence.observations, estimand
        # A few blocks gain nothing from workers, since the first must come before the others.
        few = _WORTH_A_THREAD < len(table) <= 3 * settings.block_size
        together = few and not settings.sheet and on_this_machine()
        given = (table, settings._replace(n_jobs=1) if together else settings, unseen)
        presence = partial(presence_of, record.presence, estimand.target, *given)
        positive = partial(OfPredictor, record, estimand, *given)
        self._presence, self._positive = (
            both(presence, positive) if together else (presence(), positive())
        )
        self._combine()

    def at(self, table: pd.DataFrame, with_draws: bool) -> Self:
        other = copy(self)
        other._presence = self._presence.at(table, with_draws)
        other._positive = self._positive.at(table, with_draws)
        other._combine()
        return other

    def forget(self) -> None:
        self._presence.forget()
        self._positive.forget()

    def _combine(self) -> None:
        self.rows, self.source = self._positive.rows, self._positive.source
        mixture = self._mixed(self._presence.marginals, self._positive.marginals)
        self.marginals = mixture if self.estimand.noisy else self._product()

    def draws(self) -> Iterator[Part]:
        """The parts go through the rows in different orders, so the presences are kept, packed."""
        count, noisy = len(self.source), self.estimand.noisy
        shape = (len(self.rows.index), -(-count // 8) if noisy else count)
        kept = np.zeros(shape, np.uint8 if noisy else np.float32)
        for rows, draws in self._presence.draws():
            kept[rows] = np.packbits(draws > 0, axis=1) if noisy else draws
        for rows, draws in self._positive.draws():
            present = np.unpackbits(kept[rows], axis=1, count=count) if noisy else kept[rows]
            known = np.isfinite(self._presence.mean[rows])
            yield rows[known], (draws * present)[known]

    def baseline(self) -> Marginals:
        if not self.estimand.noisy:
            return super().baseline()
        return self._mixed(self._presence.baseline(), self._positive.baseline())

    def require_possible(self, observed: Floats) -> None:
        super().require_possible(np.where(observed == 0, np.nan, observed))

    def held_out(self, table: pd.DataFrame, raw: Floats | None) -> Floats:
        left = parse_formula(f"`{self.estimand.name}` ~ 1")[0]
        return held_out_values(self._all_rows, left, self.rows, table, raw)

    def _mixed(self, presence: Marginals, positive: Marginals) -> HurdleMarginals:
        return HurdleMarginals(presence.moments()[0], positive)

    def _product(self) -> NormalMarginals:
        """With the right mean and sd; log-normal, unless the signal can be negative."""
        part, (chance, sd) = self._positive, self._presence.marginals.moments()
        predictor = NormalMarginals(part.mean, np.sqrt(part.variance))

        def signal(values: Floats) -> Floats:
            return self.estimand.family.signal_given(values, part.rows.exposure, part.parameters)

        mean = chance * predictor.expectation(signal)
        square = (chance**2 + sd**2) * predictor.expectation(lambda values: signal(values) ** 2)
        if np.any(mean <= 0):
            return NormalMarginals(mean, np.sqrt(np.maximum(square - mean**2, 0)))
        variance = np.maximum(np.log(square / mean**2), 0)
        return NormalMarginals(np.log(mean) - variance / 2, np.sqrt(variance), LOG)
