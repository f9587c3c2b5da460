"""What the user chose for the response, beside the formula."""

from collections.abc import Sequence
from typing import NamedTuple

from cnngp_jax._families import FAMILIES
from cnngp_jax._families.base import Family
from cnngp_jax._types import as_tuple, require_count


class Model(NamedTuple):
    family: Family
    varying: tuple[str, ...]
    exposure: str | int | None  # a column, an expression or a number: the family says of what

    @classmethod
    def of(
        cls, family: str, varying: Sequence[str] | str, trials: str | int | None, offset: str | None
    ) -> "Model":
        """From the arguments of `fit`."""
        chosen = Family.named(family)
        if trials is not None and not isinstance(trials, str):
            trials = require_count("trials", trials, 1)
        given = {"trials": trials, "offset": offset}
        for argument, value in given.items():
            if value is not None and argument != chosen.exposure.argument:
                takers = [
                    name for name in FAMILIES if Family.named(name).exposure.argument == argument
                ]
                raise ValueError(
                    f"{argument} applies only to family={' or '.join(map(repr, takers))}."
                )
        return cls(
            chosen, tuple(dict.fromkeys(as_tuple(varying))), given.get(chosen.exposure.argument)
        )

    def arguments(self) -> dict[str, object]:
        """The inverse of `of`, for a file."""
        named = {
            "family": self.family.name,
            "varying": self.varying,
            "trials": None,
            "offset": None,
        }
        return named | (
            {} if self.exposure is None else {self.family.exposure.argument: self.exposure}
        )
