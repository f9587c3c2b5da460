"""Kernels and geometries as plain descriptions and named arrays."""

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
_CLUSTERINGS = {kind.__name__: kind for kind in (Anchored, Exact, Leader)}


def describe_kernel(kernel: kernels.Kernel) -> dict[str, Any]:
    return {"kind": type(kernel).__name__} | {name: float(v) for name, v in vars(kernel).items()}


def restore_kernel(description: dict[str, Any]) -> kernels.Kernel:
    kinds = {name: getattr(kernels, name) for name in kernels.__all__}
    return kinds[description.pop("kind")](**description)


def store_geometry(geometry: Geometry, arrays: Arrays) -> dict[str, Any]:
    """Add the geometry's arrays to `arrays`, and return the description of its clustering."""
    graph, sharing = geometry._graph, geometry._sharing
    arrays.update(
        site_index=geometry.site_index,
        points=graph.points,
        neighbors=graph.neighbors,
        sequence=graph.sequence,
        site_of_slot=graph.site_of_slot,
        representatives=sharing.representatives,
    )
    if sharing.cluster is not None:
        arrays["cluster"] = sharing.cluster
    if sharing.anchoring is not None:
        anchor, directions, value, slopes = sharing.anchoring
        arrays.update(
            anchor=anchor,
            anchor_directions=directions,
            anchor_value=np.column_stack(value),
            anchor_slopes=np.stack([np.column_stack(slope) for slope in slopes]),
        )
    description: dict[str, Any] = {"kind": type(geometry.clustering).__name__} | vars(
        geometry.clustering
    )
    if description.get("kernel") is not None:
        description["kernel"] = describe_kernel(description["kernel"])
    return description


def restore_geometry(description: dict[str, Any], arrays: Arrays) -> Geometry:
    graph = Graph(
        **{name: arrays[name] for name in ("points", "neighbors", "sequence", "site_of_slot")},
        slot_of_site=np.argsort(arrays["site_of_slot"]).astype(np.uint32),
    )
    anchoring = None
    if "anchor" in arrays:
        anchoring = Anchoring(
            arrays["anchor"],
            arrays["anchor_directions"],
            Conditionals.unstack(arrays["anchor_value"]),
            tuple(map(Conditionals.unstack, arrays["anchor_slopes"])),
        )
    representatives = arrays["representatives"]
    shapes = neighborhoods(graph, representatives)
    if description.get("kernel") is not None:
        description["kernel"] = restore_kernel(description["kernel"])
    clustering = _CLUSTERINGS[description.pop("kind")](**description)
    sharing = Sharing(representatives, shapes, arrays.get("cluster"), anchoring)
    return Geometry(arrays["site_index"], clustering, graph, sharing)
