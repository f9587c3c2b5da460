"""The values that a response can take, and what an observed one says of the true value."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from cnngp_jax._model.families.links import IDENTITY, LOG, LOGIT, Link
from cnngp_jax._runtime.types import Bools, Floats, Ints

HostGiven: TypeAlias = Mapping[str, Floats]

# Among what is given of observed values: -1 if the true one is at most that, 1 if it is at least
# that, and otherwise 0; and the weight of its log likelihood.
SIDE, WEIGHT = "(side)", "(weight)"


class Support(NamedTuple):
    wording: str
    low: float = -np.inf
    high: float = np.inf
    whole: bool = False  # If so, both ends are among them.
    atom: bool = False  # whether `low` has a chance of its own, though the others are not whole
    most: Callable[[HostGiven], Floats | float] | None = None  # in the place of `high`, by row

    @property
    def bounded(self) -> bool:
        """Whether it is a count out of a total, or a class."""
        return self.whole and self.high < np.inf

    @property
    def coordinate(self) -> Link:
        """Onto the whole line."""
        return IDENTITY if self.low < 0 else LOGIT if self.high <= 1 else LOG

    def upper(self, known: HostGiven) -> Floats | float:
        return self.most(known) if self.most else self.high

    def excludes(self, y: Floats, known: HostGiven) -> Bools:
        if self.whole:
            return (y < self.low) | (y > self.upper(known)) | (y % 1 != 0)
        return (y < self.low if self.atom else y <= self.low) | (y >= self.high)

    def ends(self, y: Floats, known: HostGiven) -> Ints:
        """-1 for a row that only bounds eta from above, 1 from below, and otherwise 0."""
        side = known.get(SIDE, 0)
        return np.where(side, side, 1 * (y == self.upper(known)) - (y == self.low)).astype(int)

    def levels(
        self, cdf: Callable[[Floats], Floats], y: Floats, known: HostGiven
    ) -> tuple[Floats, Floats]:
        """Between which the true value's level in that law lies."""
        high, side = cdf(y), known.get(SIDE, 0)
        low = cdf(y - 1) if self.whole else high * (y != self.low)
        return np.where(side < 0, 0, low), np.where(side > 0, 1, high)

    def random_level(self, cdf: Callable[[Floats], Floats], y: Floats, known: HostGiven) -> Floats:
        """It is uniform, if the true values follow that law."""
        low, high = self.levels(cdf, y, known)
        return high - np.random.default_rng(0).random(len(y)) * (high - low)


def _trials(known: HostGiven) -> Floats | float:
    return known.get("trials", 1)


REAL, POSITIVE = Support("a number"), Support("above 0", 0)
SHARES = Support("strictly between 0 and 1", 0, 1)
COUNTS = Support("a whole number from 0", 0, whole=True)
SUCCESSES = Support("a whole number from 0 to its trials (by default 1)", 0, 1, True, most=_trials)
