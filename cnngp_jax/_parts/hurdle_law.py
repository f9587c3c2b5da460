"""The predictive law of a hurdle: presence times the value above zero, drawn independently."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from operator import attrgetter
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from cnngp_jax._data.formulas.parsing import parse_formula
from cnngp_jax._model.families.links import LOG
from cnngp_jax._model.families.marginals import Marginals, NormalMarginals
from cnngp_jax._model.observations import Observations
from cnngp_jax._predict.new_rows import held_out_values
from cnngp_jax._predict.predictive import Normals, OfPredictor, Predictive
from cnngp_jax._predict.predictor import Part
from cnngp_jax._predict.stream import Settings
from cnngp_jax._runtime.types import Bools, Floats, Ints
from cnngp_jax._runtime.workers import both, on_this_machine

_WORTH_A_THREAD = 5000  # rows


class HurdleMarginals(NamedTuple):
    """The `positive` law is on the response's own scale, and may put a little at or below zero."""

    chance: Floats  # of not being zero
    positive: Marginals

    @property
    def location(self) -> Floats:
        return self.positive.location + 0 * self.chance

    def at(self, rows: slice | Ints | Bools) -> "HurdleMarginals":
        return HurdleMarginals(self.chance[rows], self.positive.at(rows))

    def moments(self) -> tuple[Floats, Floats]:
        (mean, sd), chance = self.positive.moments(), self.chance
        return chance * mean, np.sqrt(chance * (sd**2 + (1 - chance) * mean**2))

    def quantile(self, level: Floats | float) -> Floats:
        below, result = self._below_zero(), np.abs(0 * self.location)
        own = np.where(level < below, level, level - (1 - self.chance)) / self.chance
        rows = np.flatnonzero((level < below) | (level > below + 1 - self.chance))
        result[rows] = self.positive.at(rows).quantile(own[rows])
        return result

    def exceedance(self, threshold: Floats | float) -> Floats:
        of_zeros = (1 - self.chance) * np.less(threshold, 0)
        return self.chance * self.positive.exceedance(threshold) + of_zeros

    def log_density(self, observed: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            value = np.where(observed > 0, observed, 1)
            if isinstance(self.positive, NormalMarginals) and self.positive.link:
                value = self.positive.link.forward(value)  # Its density is of the modelled scale.
            others = np.log(self.chance) + self.positive.log_density(value)
            return np.where(observed == 0, np.log1p(-self.chance), others)

    def pit(self, observed: Floats) -> Floats:
        """Randomised at zero."""
        blur = np.random.default_rng(1).random(len(observed))
        below, above = self._below_zero(), self.exceedance(0.0)
        others = self.chance * self.positive.pit(observed) + (1 - self.chance) * (observed > 0)
        return np.where(observed == 0, below + blur * (1 - above - below), others)

    def losses(self, observed: Floats) -> dict[str, Floats]:
        """The CRPS follows from its form E|X - y| - E|X - X'| / 2."""
        chance, rows = self.chance, np.flatnonzero(observed)
        with np.errstate(divide="ignore"):
            at_zero = self.positive.losses(np.zeros(len(observed)))
        at_value = at_zero["crps"].copy()
        at_value[rows] = self.positive.at(rows).losses(observed[rows])["crps"]
        crps = chance * at_value + (1 - chance) * (np.abs(observed) - chance * at_zero["crps"])
        losses = {"crps": crps, "brier": (chance - (observed != 0)) ** 2}
        return losses | ({"log_loss": -self.log_density(observed)} if "log_loss" in at_zero else {})

    def _below_zero(self) -> Floats:
        return self.chance * np.maximum(1 - self.positive.exceedance(-1e-300), 0)


class OfHurdle(Predictive):
    """Of a new value, or of the chance of presence times the positive part's signal."""

    def __init__(
        self,
        presence: Callable[[Settings], OfPredictor],
        positive: Callable[[Settings], OfPredictor],
        all_rows: Observations,
        count: int,
        settings: Settings,
    ) -> None:
        """Each part makes its law at the same `count` rows."""
        # A few blocks gain nothing from workers, since the first must come before the others.
        few = _WORTH_A_THREAD < count <= 3 * settings.block_size
        together = few and not settings.sheet and on_this_machine()
        settings = settings._replace(n_jobs=1) if together else settings
        first, second = partial(presence, settings), partial(positive, settings)
        self._presence, self._positive = both(first, second) if together else (first(), second())
        self._all_rows, self.estimand = all_rows, self._positive.estimand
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
        noisy = self.estimand.noisy
        self.marginals = self._mixed(attrgetter("normals")) if noisy else self._product()

    def draws(self) -> Iterator[Part]:
        """The parts go through the rows in different orders, so the presences are kept, packed."""
        count, noisy = len(self.source), self.estimand.noisy
        shape = (len(self.rows.index), -(-count // 8) if noisy else count)
        kept = np.zeros(shape, np.uint8 if noisy else np.float32)
        for rows, draws in self._presence.draws():
            kept[rows] = np.packbits(draws > 0, axis=1) if noisy else draws
        for rows, draws in self._positive.draws():
            present = np.unpackbits(kept[rows], axis=1, count=count) if noisy else kept[rows]
            known = np.isfinite(self._presence.normals.mean[rows])
            yield rows[known], (draws * present)[known]

    def baseline(self) -> Marginals:
        if not self.estimand.noisy:
            return super().baseline()
        return self._mixed(OfPredictor.plain)

    def require_possible(self, observed: Floats) -> None:
        super().require_possible(np.where(observed == 0, np.nan, observed))

    def held_out(self, table: pd.DataFrame, raw: Floats | None) -> Floats:
        left = parse_formula(f"`{self.estimand.name}` ~ 1")[0]
        return held_out_values(self._all_rows, left, self.rows, table, raw)

    def _mixed(self, of: Callable[[OfPredictor], Normals]) -> Marginals:
        presence, positive = (each.law(of(each)) for each in (self._presence, self._positive))
        return HurdleMarginals(presence.moments()[0], positive)

    def _factors(self) -> tuple[Marginals, NormalMarginals, Floats | float]:
        """The law of the chance, that of the other part's eta, and what multiplies the product."""
        (mean, sd, _), offset = self._positive.normals, self.rows.known.offset
        return self._presence.marginals, NormalMarginals(mean + offset, sd), 1.0

    def _product(self) -> NormalMarginals:
        """With the right mean and sd; log-normal, unless the signal can be negative."""
        presence, predictor, factor = self._factors()
        chance, sd = presence.moments()

        def signal(values: Floats) -> Floats:
            return factor * self.estimand.family.signal(values, self._positive.normals.given)

        mean = chance * predictor.expectation(signal)
        square = (chance**2 + sd**2) * predictor.expectation(lambda values: signal(values) ** 2)
        if np.any(mean <= 0):
            return NormalMarginals(mean, np.sqrt(np.maximum(square - mean**2, 0)))
        variance = np.maximum(np.log(square / mean**2), 0)
        return NormalMarginals(np.log(mean) - variance / 2, np.sqrt(variance), LOG)
