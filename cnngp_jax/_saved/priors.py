"""NumPyro distributions as a name and arguments, which outlast NumPyro's own internals."""

from typing import Any, TypeAlias

import jax
import numpy as np
import numpyro.distributions as dist

from cnngp_jax._model.priors import UnsavedPrior
from cnngp_jax._model.terms.space_time import BinaryVariance
from cnngp_jax._runtime.flattening import flatten

Description: TypeAlias = dict[str, Any]
_OURS: dict[type, str] = {BinaryVariance: "binary variance"}
_TRUNCATED = {
    dist.LeftTruncatedDistribution: ("base_dist", "low"),
    dist.RightTruncatedDistribution: ("base_dist", "high"),
    dist.TwoSidedTruncatedDistribution: ("base_dist", "low", "high"),
}


def describe_prior(prior: dist.Distribution | UnsavedPrior) -> Description:
    if isinstance(prior, UnsavedPrior):
        return {"prior": prior.name}
    kind = type(prior)
    names = _TRUNCATED.get(kind, kind.arg_constraints)
    try:
        arguments = {name: _describe_argument(getattr(prior, name)) for name in names}
        description = {"prior": _OURS.get(kind, kind.__name__), "arguments": arguments}
        rebuilt = restore_prior(description)
        if type(rebuilt) is kind and np.allclose(_numbers(rebuilt), _numbers(prior), atol=0):
            return description
    except (AttributeError, TypeError, ValueError):
        pass
    # These still tell whether a checkpoint was made under this prior.
    inner = getattr(prior, "base_dist", None), *getattr(prior, "transforms", ())
    marks = [*(type(part).__name__ for part in inner), *map(repr, _numbers(prior))]
    return {"prior": kind.__name__, "marks": marks}


def restore_prior(description: Description) -> dist.Distribution | UnsavedPrior:
    name = description["prior"]
    kind = (vars(dist) | {word: kind for kind, word in _OURS.items()}).get(name)
    known = isinstance(kind, type) and issubclass(kind, dist.Distribution)
    if kind is None or not known or "arguments" not in description:
        return UnsavedPrior(name)
    arguments = {
        key: restore_prior(value) if isinstance(value, dict) else np.float64(value)
        for key, value in description["arguments"].items()
    }
    with jax.enable_x64(True):
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), kind(**arguments))


def _describe_argument(value: dist.Distribution | float) -> Description | float:
    return describe_prior(value) if isinstance(value, dist.Distribution) else float(value)


def _numbers(prior: dist.Distribution | UnsavedPrior) -> list[float]:
    return [float(number) for leaf in flatten(prior)[0] for number in np.ravel(leaf)]
