"""Kernels, priors and the sampler's state as plain descriptions and named arrays."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from numpyro.distributions import Distribution

from cnngp_jax import kernels
from cnngp_jax._approximation.anchored import Anchored
from cnngp_jax._approximation.exact import Exact
from cnngp_jax._approximation.leader import Leader
from cnngp_jax._fitting.priors import UnsavedPrior
from cnngp_jax._fitting.record import Continuation
from cnngp_jax._geometry.mosaic import Layer
from cnngp_jax._io.saved.priors import describe_prior, restore_prior
from cnngp_jax._kernels.distinctness import Distinctness
from cnngp_jax._sampling.adaptation import Proposal
from cnngp_jax._sampling.chain import Chain, Trace
from cnngp_jax._sampling.components.intercepts import InterceptsPrior
from cnngp_jax._sampling.components.noise import NoisePrior
from cnngp_jax._sampling.components.surfaces import SurfacesPrior
from cnngp_jax._sampling.covariance import Covariance
from cnngp_jax._sampling.guide import Correction, Guide, Imitation, Mixture, Normal, Skew
from cnngp_jax._sampling.moments import Moments
from cnngp_jax._sampling.runner import Run
from cnngp_jax._sampling.sampler import Tuning
from cnngp_jax._sampling.state import Draws, Position
from cnngp_jax._sampling.target import ModelPriors, Reference

Arrays: TypeAlias = dict[str, NDArray[Any]]
Readable: TypeAlias = Mapping[str, NDArray[Any]]
Json: TypeAlias = Any  # or whatever it describes
# Builds a present object from the restored fields of one that an earlier format held.
Upgrades: TypeAlias = Mapping[str, Callable[..., object]]
# Files hold the names of these classes and of their fields, so changing one needs a migration.
_KINDS = (
    *(Anchored, Exact, Leader, ModelPriors, Covariance, Distinctness, UnsavedPrior),
    *(Continuation, Tuning, Reference, Run, Chain, Position, Proposal, Moments, Trace, Draws),
    *(Guide, Correction, Imitation, Mixture, Normal, Skew),
    *(InterceptsPrior, NoisePrior, SurfacesPrior, Layer),
)
_MOST_INLINE = 16


def describe(value: Json, arrays: Arrays | None) -> Json:
    """`value` as JSON. Its large arrays go into `arrays`, if that is given."""
    if isinstance(value, Distribution):
        return describe_prior(value)
    if is_dataclass(value) or hasattr(value, "_fields"):
        names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
        parts = {name: describe(getattr(value, name), arrays) for name in names}
        if isinstance(value, kernels.Matern):
            parts["closed_form"] = bool(value._static())
        return {"kind": type(value).__name__} | parts
    if isinstance(value, Mapping):
        return {name: describe(item, arrays) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [describe(item, arrays) for item in value]
    if value is None or type(value) in (bool, int, float, str):
        return value
    values = np.asarray(value)
    if arrays is None or values.size <= _MOST_INLINE:
        flat = values.ravel().tolist()
        return {"dtype": values.dtype.name, "shape": values.shape, "values": flat}
    name = f"state_{sum(key.startswith('state_') for key in arrays)}"
    arrays[name] = values.astype(np.uint8) if values.dtype == bool else values
    return {"dtype": values.dtype.name, "array": name}


def restore(description: Json, arrays: Readable, upgrades: Upgrades | None = None) -> Json:
    """Only classes that are already defined are used; nothing is imported."""
    if isinstance(description, list):
        return tuple(restore(item, arrays, upgrades) for item in description)
    if not isinstance(description, dict):
        return description
    if "dtype" in description:
        if "array" in description:
            return arrays[description["array"]].astype(description["dtype"], copy=False)
        values = np.array(description["values"], description["dtype"])
        return values.reshape(description["shape"])[()]
    if "prior" in description:
        return restore_prior(description)
    parts = {name: restore(item, arrays, upgrades) for name, item in description.items()}
    if (name := parts.pop("kind", None)) is None:
        return parts
    if upgrades and name in upgrades:
        return upgrades[name](**parts)
    kinds = {kind.__name__: kind for kind in (*_descendants(kernels.Kernel), *_KINDS)}
    if name not in kinds:
        raise ValueError(
            f"The fit uses the kernel {name!r}. Define or import that class, then load it."
        )
    closed_form = parts.pop("closed_form", True)
    value = kinds[name](**parts)
    if not closed_form:
        vars(value)["_fixed"] = ()
    return value


def _descendants(kind: type) -> Iterator[type]:
    child: type
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)
