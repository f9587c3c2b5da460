"""Kernels and geometries as plain descriptions and named arrays."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from cnngp_jax import kernels
from cnngp_jax._approximation.anchored import Anchored
from cnngp_jax._approximation.conditionals import Conditionals
from cnngp_jax._approximation.exact import Exact
from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._approximation.leader import Leader
from cnngp_jax._approximation.sharing import Anchoring, Sharing
from cnngp_jax._geometry.graph import Graph, neighborhoods
from cnngp_jax._types import Array

Arrays = dict[str, Array]
_GRAPH = ("points", "neighbors", "sequence", "site_of_slot")


def describe(value: Any) -> Any:
    """A kernel or a clustering as JSON."""
    if is_dataclass(value):
        return {"kind": type(value).__name__} | {
            f.name: describe(getattr(value, f.name)) for f in fields(value)
        }
    if isinstance(value, tuple):
        return [describe(item) for item in value]
    return value if value is None or type(value) is int else float(value)


def restore(description: Any) -> Any:
    """Only classes that are already defined are used; nothing is imported."""
    if isinstance(description, list):
        return tuple(map(restore, description))
    if not isinstance(description, dict):
        return description
    kinds = {
        kind.__name__: kind for kind in (Anchored, Exact, Leader, *_descendants(kernels.Kernel))
    }
    name = description["kind"]
    if name not in kinds:
        raise ValueError(
            f"The fit uses the kernel {name!r}. Define or import that class, then load it."
        )
    return kinds[name](
        **{key: restore(value) for key, value in description.items() if key != "kind"}
    )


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
        own, anchoring = (
            {name.removeprefix(f"process{k}_"): values for name, values in arrays.items()},
            None,
        )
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
