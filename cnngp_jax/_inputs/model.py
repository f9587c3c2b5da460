"""What the user chose for the response, beside the formula."""

from collections.abc import Sequence
from typing import NamedTuple

from cnngp_jax._families import FAMILIES
from cnngp_jax._families.base import Family
from cnngp_jax._types import as_tuple, require_count


class Model(NamedTuple):
    family: Family
    varying: tuple[str, ...]
    trials: str | int | None  # a column, an expression or a number
    offset: str | None

    @classmethod
    def of(
        cls, family: str, varying: Sequence[str] | str, trials: str | int | None, offset: str | None
    ) -> "Model":
        """From the arguments of `fit`."""
        chosen = Family.named(family)
        if trials is not None and not isinstance(trials, str):
            trials = require_count("trials", trials, 1)
        if trials is not None and not chosen.has_trials:
            takers = [name for name in FAMILIES if Family.named(name).has_trials]
            raise ValueError(f"trials applies only to family={' or '.join(map(repr, takers))}.")
        if not isinstance(offset, str | None):
            raise TypeError("offset must name a column, or be an expression such as 'log(area)'.")
        return cls(chosen, tuple(dict.fromkeys(as_tuple(varying))), trials, offset)

    def arguments(self) -> dict[str, object]:
        """The inverse of `of`, for a file."""
        return self._asdict() | {"family": self.family.name}
