"""Each process's graph and approximation as named arrays. A shared graph is stored once."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from cnngp_jax._approximation.conditionals import Conditionals
from cnngp_jax._approximation.geometry import Geometry
from cnngp_jax._approximation.sharing import Anchoring, Sharing
from cnngp_jax._geometry.graph import Graph, neighborhoods
from cnngp_jax._io.saved.description import Arrays, Json, describe, restore

GRAPH_ARRAYS = ("points", "neighbors", "sequence", "site_of_slot")


def describe_geometries(geometries: Sequence[Geometry], arrays: Arrays) -> Json:
    numbers: dict[int, int] = {}
    for k, geometry in enumerate(geometries):
        graph, sharing = geometry._graph, geometry._sharing
        prefix = f"graph{numbers.setdefault(id(graph), len(numbers))}_"
        arrays.update({prefix + name: getattr(graph, name) for name in GRAPH_ARRAYS})
        arrays[prefix + "site_index"] = geometry.site_index
        own: Arrays = {"representatives": sharing.representatives}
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
    return [
        {"graph": numbers[id(each._graph)], "clustering": describe(each.clustering, arrays)}
        for each in geometries
    ]


def restore_geometries(description: Json, arrays: Arrays) -> tuple[Geometry, ...]:
    @cache
    def graph_of(number: int) -> Graph:
        own = {name: arrays[f"graph{number}_{name}"] for name in GRAPH_ARRAYS}
        return Graph(**own, slot_of_site=np.argsort(own["site_of_slot"]).astype(np.uint32))

    geometries = []
    for k, process in enumerate(description):
        own = {name.removeprefix(f"process{k}_"): values for name, values in arrays.items()}
        anchoring = None
        if "anchor" in own:
            anchoring = Anchoring(
                own["anchor"],
                own["anchor_directions"],
                Conditionals.unstack(own["anchor_value"]),
                tuple(map(Conditionals.unstack, own["anchor_slopes"])),
            )
        graph, slots = graph_of(process["graph"]), own["representatives"]
        sharing = Sharing(slots, neighborhoods(graph, slots), own.get("cluster"), anchoring)
        site_index = arrays[f"graph{process['graph']}_site_index"]
        geometries.append(
            Geometry(site_index, restore(process["clustering"], arrays), graph, sharing)
        )
    return tuple(geometries)
