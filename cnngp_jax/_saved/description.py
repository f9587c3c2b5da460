"""Values as plain JSON and named arrays. No name of a class or of its fields is written, but for a
kernel's or a clustering's own arguments, which are public.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from numpyro.distributions import Distribution

from cnngp_jax._gp.anchored import Anchored
from cnngp_jax._gp.kernel import Kernel, Noisy, Sum
from cnngp_jax._gp.leader import Leader
from cnngp_jax._gp.profiles import Exponential, Matern, Spherical, SquaredExponential
from cnngp_jax._gp.sharing import Exact
from cnngp_jax._gp.space_time import SpaceTime
from cnngp_jax._model.priors import UnsavedPrior
from cnngp_jax._saved.priors import describe_prior, restore_prior

Arrays: TypeAlias = dict[str, NDArray[Any]]
Readable: TypeAlias = Mapping[str, NDArray[Any]]
Json: TypeAlias = Any  # or whatever it describes

# What a file calls them, under the key "is". A user's own kernel goes by its name.
_WORDS: dict[type, str] = {
    Exponential: "exponential",
    Matern: "matern",
    Spherical: "spherical",
    SquaredExponential: "squared exponential",
    Sum: "sum",
    Noisy: "with noise",
    SpaceTime: "space-time",
    Anchored: "anchored",
    Leader: "leader",
    Exact: "exact",
}
_MOST_INLINE = 16


def describe(value: Json, arrays: Arrays | None) -> Json:
    """`value` as JSON. Its large arrays go into `arrays`, if that is given."""
    if isinstance(value, Distribution | UnsavedPrior):
        return describe_prior(value)
    if isinstance(value, Kernel | Anchored | Leader | Exact):
        parts = {each.name: describe(getattr(value, each.name), arrays) for each in fields(value)}
        if isinstance(value, Matern):
            parts["closed_form"] = bool(value._static())
        return {"is": _WORDS.get(type(value), type(value).__name__)} | parts
    if isinstance(value, Mapping):
        return {name: describe(item, arrays) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [describe(item, arrays) for item in value]
    if value is None or isinstance(value, str) or type(value) in (bool, int, float):
        return value
    values = np.asarray(value)
    if arrays is None or values.size <= _MOST_INLINE:
        return {
            "dtype": values.dtype.name,
            "shape": values.shape,
            "values": values.ravel().tolist(),
        }
    name = f"state_{sum(key.startswith('state_') for key in arrays)}"
    arrays[name] = values.astype(np.uint8) if values.dtype == bool else values
    return {"dtype": values.dtype.name, "array": name}


def restore(description: Json, arrays: Readable) -> Json:
    """Lists become tuples. Only classes that are already defined are used; nothing is imported."""
    if isinstance(description, list | tuple):
        return tuple(restore(item, arrays) for item in description)
    if not isinstance(description, dict):
        return description
    if isinstance(description.get("dtype"), str):
        if "array" in description:
            return arrays[description["array"]].astype(description["dtype"], copy=False)
        return np.array(description["values"], description["dtype"]).reshape(description["shape"])[
            ()
        ]
    if isinstance(description.get("prior"), str):
        return restore_prior(description)
    parts = {name: restore(item, arrays) for name, item in description.items()}
    if (word := parts.pop("is", None)) is None:
        return parts
    kinds = {_WORDS.get(kind, kind.__name__): kind for kind in (*_descendants(Kernel), *_WORDS)}
    if word not in kinds:
        raise ValueError(
            f"The fit uses the kernel {word!r}. Define or import that class, then load it."
        )
    closed_form = parts.pop("closed_form", True)
    value = kinds[word](**parts)
    if not closed_form:
        vars(value)["_fixed"] = ()
    return value


def _descendants(kind: type) -> Iterator[type]:
    child: type
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)
