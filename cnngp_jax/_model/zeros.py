"""A response that piles up at zero, which the default family would fit wrongly."""

import numpy as np

from cnngp_jax._model.families.base import Likelihood
from cnngp_jax._model.families.links import own_scale
from cnngp_jax._model.known import families_for
from cnngp_jax._model.observations import Observations

# From this share of a response, zeros pull a normal law below zero, or inflate that of a logarithm.
_PILE, _LONE_PILE = 0.05, 0.01


def require_no_pile_of_zeros(observations: Observations) -> None:
    """For a family that the user did not choose. A root bears zeros well."""
    for number, term in enumerate(observations.responses):
        y = observations.sample(number).y
        try:
            name, transform = own_scale(observations.response_side(number))
        except ValueError:
            continue
        if transform and not transform.base:
            continue
        y = np.round(transform.inverse(y), 12) if transform else y
        if y.min() != 0:
            continue
        zeros, *others = np.unique(y, return_counts=True)[1]
        if zeros > 2 and zeros / len(y) >= (_LONE_PILE if zeros > max(others) else _PILE):
            fitting = [each for each in families_for(y) if not Likelihood.named(each).additive]
            plain = f"family={' or '.join(map(repr, fitting))}; or " * bool(fitting)
            is_column = name in observations.types
            raise ValueError(
                f"{name!r} is never negative, and is zero in {zeros / len(y):.0%} of the rows, "
                f"which a normal law of {term} cannot describe. Give {plain}hurdle=True (--hurdle) "
                f"with family='gamma', or with log({name}) or sqrt({name}) as the response. "
                + "A hurdle needs it as one column. " * (not is_column)
                + "To fit it as it is, give family='gaussian'."
            )
