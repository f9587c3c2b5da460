"""`Geometry`: the sites of a process, for the user's own models."""

import json
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from zipfile import BadZipFile

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cnngp_jax._data.places.coordinate_checks import require_degrees
from cnngp_jax._data.places.sphere import chordal_points
from cnngp_jax._gp.geometry import MAX_NEIGHBORS, BareGeometry, Clustering, as_clustering
from cnngp_jax._gp.graph import build_graph
from cnngp_jax._gp.guard import Guarded
from cnngp_jax._gp.sites import as_points, distinct_sites
from cnngp_jax._io.atomic import replacing
from cnngp_jax._runtime.types import Floats, require_choice, require_count
from cnngp_jax._saved.description import Arrays
from cnngp_jax._saved.geometries import describe_geometries, restore_geometries

_FORMAT = 1


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False)
class Geometry(BareGeometry):
    """Sites, neighbours and clusters, as made by `build_geometry`. To JAX it is a constant.

    Attributes:
        site_index: For each row of the coordinates, its entry of `w`.
        clustering: The clustering used, with whatever it chose for itself filled in.
        lonlat: Whether the sites lie on the globe. `coords` are then in three dimensions and km.
    """

    lonlat: bool = False

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy archive, which holds no code."""
        arrays: Arrays = {}
        processes = describe_geometries([self], arrays)
        text = json.dumps({"format": _FORMAT, "lonlat": self.lonlat, "processes": processes})
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez(file, description=text, allow_pickle=False, **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Geometry":
        """Open a file written by `save`."""
        try:
            with Path(path).expanduser().open("rb") as file, np.load(file) as arrays:
                description = json.loads(str(arrays["description"]))
                if description["format"] <= _FORMAT:
                    (bare,) = restore_geometries(description["processes"], arrays)
                    return cls(**vars(bare), lonlat=description["lonlat"])
        except (BadZipFile, EOFError, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is not a saved geometry, or is damaged.") from error
        raise ValueError(f"{path} was saved by a newer release. Upgrade cnngp-jax.")

    @cached_property
    def _guarded(self) -> Guarded:
        with jax.core.eval_context():  # It may first be needed inside a trace.
            return Guarded.of(self)


def build_geometry(
    coords: ArrayLike,
    neighbors: int = 15,
    *,
    ordering: str = "maxmin",
    clustering: str | Clustering = "exact",
    lonlat: bool = False,
) -> Geometry:
    """Order the sites, find their neighbours and cluster them. Call it once, outside any model.

    Args:
        coords: Shape (rows, dimensions), or (rows,). Equal rows share one latent value.
        neighbors: m, the number of earlier sites that each site conditions on.
        ordering: `"maxmin"`, or `"given"` to condition in the order of the rows.
        clustering: `"exact"`, `"leader"`, such an object, or `Anchored(kernel)`.
        lonlat: The columns are longitude and latitude in degrees. Distances are then in km.
    """
    clustering = as_clustering(clustering)
    require_count("neighbors", neighbors, 1, MAX_NEIGHBORS)
    require_choice("ordering", ordering, ("maxmin", "given"))
    sites, site_index = distinct_sites(on_the_globe(coords) if lonlat else as_points(coords))
    graph = build_graph(sites, neighbors, maximin=ordering == "maxmin")
    sharing, resolved = clustering._share(graph)
    return Geometry(site_index, resolved, graph, sharing, bool(lonlat))


def on_the_globe(coords: ArrayLike) -> Floats:
    degrees = as_points(coords)
    if degrees.shape[1] != 2:
        raise ValueError("lonlat needs two coordinates: longitude, then latitude.")
    require_degrees(degrees, pd.DataFrame(degrees))
    return chordal_points(*degrees.T)
