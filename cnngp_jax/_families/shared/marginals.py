"""The predictive distribution of each row by itself."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from cnngp_jax._types import Bools, Floats, Ints

ALPHA = 0.05


class Link(NamedTuple):
    """An increasing map from the reported scale to the modelled one."""

    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]


class Marginals(Protocol):
    @property
    def location(self) -> Floats:
        """The mean of the linear predictor; NaN where a row has no prediction."""

    def at(self, rows: slice | Ints | Bools) -> Self: ...

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the sd."""

    def quantile(self, level: Floats | float) -> Floats: ...

    def exceedance(self, threshold: Floats | float) -> Floats: ...

    def log_density(self, observed: Floats) -> Floats:
        """On the modelled scale."""

    def pit(self, observed: Floats) -> Floats:
        """The probability integral transform."""

    def losses(self, observed: Floats) -> dict[str, Floats]:
        """`crps`, and any scores of the family's own."""


def central_columns(marginals: Marginals) -> dict[str, Floats]:
    """The mean, the sd and the 95% interval."""
    mean, sd = marginals.moments()
    lower, upper = marginals.quantile(ALPHA / 2), marginals.quantile(1 - ALPHA / 2)
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
