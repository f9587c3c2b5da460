"""The unclustered NNGP."""

from dataclasses import dataclass

import numpy as np

from cnngp_jax._approximation.sharing import Sharing
from cnngp_jax._geometry.graph import Graph, neighborhoods


@dataclass(frozen=True)
class Exact:
    """The NNGP: every site factors its own neighbourhood."""

    def _share(self, graph: Graph) -> tuple[Sharing, "Exact"]:
        slots = np.arange(len(graph.sequence), dtype=np.uint32)
        return Sharing(slots, neighborhoods(graph, slots), None), self
