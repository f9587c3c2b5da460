"""Kernels, geometries and the sampler's state as plain descriptions and named arrays."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from cnngp_jax import kernels
from cnngp_jax._approximation.anchored import Anchored
from cnngp_jax._approximation.conditionals import Conditionals
from cnngp_jax._approximation.exact import Exact
from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._approximation.leader import Leader
from cnngp_jax._approximation.sharing import Anchoring, Sharing
from cnngp_jax._geometry.graph import Graph, neighborhoods
from cnngp_jax._io.stored_priors import describe_prior, restore_prior
from cnngp_jax._model.continuation import Continuation
from cnngp_jax._model.priors import UnsavedPrior
from cnngp_jax._model.problem import Beliefs
from cnngp_jax._sampling.adaptation import Proposal
from cnngp_jax._sampling.chain import Chain, Trace
from cnngp_jax._sampling.moments import Moments, Totals
from cnngp_jax._sampling.runner import Run
from cnngp_jax._sampling.state import Position
from cnngp_jax._sampling.target import Field, Reference
from cnngp_jax._types import Array

Arrays = dict[str, Array]
# Files hold the names of these classes and of their fields, so changing one needs a migration.
_KINDS = (
    *(Anchored, Exact, Leader, Beliefs, Field, UnsavedPrior),
    *(Continuation, Run, Chain, Position, Proposal, Totals, Moments, Trace, Reference),
)
# Fields of format 1 that nothing reads now.
_RETIRED: dict[str | None, tuple[str, ...]] = {"Totals": ("log_likelihood", "likelihood")}
_MOST_INLINE = 16
_GRAPH = ("points", "neighbors", "sequence", "site_of_slot")


def describe(value: Any, arrays: Arrays | None) -> Any:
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


def restore(description: Any, arrays: Arrays) -> Any:
    """Only classes that are already defined are used; nothing is imported."""
    if isinstance(description, list):
        return tuple(restore(item, arrays) for item in description)
    if not isinstance(description, dict):
        return description
    if "dtype" in description:
        if "array" in description:
            return arrays[description["array"]].astype(description["dtype"], copy=False)
        values = np.array(description["values"], description["dtype"])
        return values.reshape(description["shape"])[()]
    if "prior" in description:
        return restore_prior(description)
    retired = _RETIRED.get(description.get("kind"), ())
    parts = {key: restore(item, arrays) for key, item in description.items() if key not in retired}
    if (name := parts.pop("kind", None)) is None:
        return parts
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


def _descendants(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def store_geometries(geometries: tuple[Geometry, ...], arrays: Arrays) -> None:
    graph = geometries[0]._graph
    arrays.update(
        {name: getattr(graph, name) for name in _GRAPH}, site_index=geometries[0].site_index
    )
    for k, geometry in enumerate(geometries):
        sharing = geometry._sharing
        own = {"representatives": sharing.representatives}
        if sharing.cluster is not None:
            own["cluster"] = sharing.cluster
        if sharing.anchoring is not None:
            anchor, directions, value, slopes = sharing.anchoring
            own.update(
                anchor=anchor,
                anchor_directions=directions,
                anchor_value=np.column_stack(value),
                anchor_slopes=np.stack([np.column_stack(slope) for slope in slopes]),
            )
        arrays.update({f"process{k}_{name}": values for name, values in own.items()})


def restore_geometries(clusterings: tuple[Any, ...], arrays: Arrays) -> Iterator[Geometry]:
    slot_of_site = np.argsort(arrays["site_of_slot"]).astype(np.uint32)
    graph = Graph(**{name: arrays[name] for name in _GRAPH}, slot_of_site=slot_of_site)
    for k, clustering in enumerate(clusterings):
        own = {name.removeprefix(f"process{k}_"): values for name, values in arrays.items()}
        anchoring = None
        if "anchor" in own:
            anchoring = Anchoring(
                own["anchor"],
                own["anchor_directions"],
                Conditionals.unstack(own["anchor_value"]),
                tuple(map(Conditionals.unstack, own["anchor_slopes"])),
            )
        slots = own["representatives"]
        sharing = Sharing(slots, neighborhoods(graph, slots), own.get("cluster"), anchoring)
        yield Geometry(arrays["site_index"], clustering, graph, sharing)
