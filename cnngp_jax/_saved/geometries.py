"""Each process's graph and approximation as named arrays. A shared graph is stored once."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from cnngp_jax._gp.conditionals import Conditionals
from cnngp_jax._gp.geometry import BareGeometry
from cnngp_jax._gp.graph import Graph, neighborhoods
from cnngp_jax._gp.sharing import Anchoring, Reading, Sharing
from cnngp_jax._saved.description import Arrays, Json, Readable, describe, restore

GRAPH_ARRAYS = ("points", "neighbors", "sequence", "site_of_slot")


def describe_geometries(geometries: Sequence[BareGeometry], arrays: Arrays) -> Json:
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
            value, fields, rule, _ = sharing.anchoring
            own["anchor_value"] = np.column_stack(value)
            own["anchor_fields"] = np.concatenate([fields.weights, fields.log_sd[..., None]], -1)
            own["anchor_representatives"], own["anchor_reading"] = rule
        arrays.update({f"process{k}_{name}": values for name, values in own.items()})
    return [
        {"graph": numbers[id(each._graph)], "clustering": describe(each.clustering, arrays)}
        for each in geometries
    ]


def restore_geometries(description: Json, arrays: Readable) -> tuple[BareGeometry, ...]:
    @cache
    def graph_of(number: int) -> Graph:
        own = {name: arrays[f"graph{number}_{name}"] for name in GRAPH_ARRAYS}
        return Graph(**own, slot_of_site=np.argsort(own["site_of_slot"]).astype(np.uint32))

    geometries = []
    for k, process in enumerate(description):
        prefix, anchoring = f"process{k}_", None
        if prefix + "anchor_reading" in arrays:
            value, fields = (
                Conditionals.unstack(arrays[f"{prefix}anchor_{name}"])
                for name in ("value", "fields")
            )
            rule = Reading(
                arrays[prefix + "anchor_representatives"], arrays[prefix + "anchor_reading"]
            )
            anchoring = Anchoring(value, fields, rule)
        graph, slots = graph_of(process["graph"]), arrays[prefix + "representatives"]
        cluster = arrays[name] if (name := prefix + "cluster") in arrays else None
        sharing = Sharing(slots, neighborhoods(graph, slots), cluster, anchoring)
        site_index = arrays[f"graph{process['graph']}_site_index"]
        geometries.append(
            BareGeometry(site_index, restore(process["clustering"], arrays), graph, sharing)
        )
    return tuple(geometries)
