"""Longitude and latitude as points whose Euclidean distance is the chord, in km."""

from collections.abc import Sequence

import numpy as np
from scipy.special import cosdg, sindg

from cnngp_jax._runtime.types import Floats

EARTH_RADIUS_KM = 6371.0088


def chordal_points(longitude: Floats, latitude: Floats) -> Floats:
    """Unlike the arc, the chord keeps every kernel a valid covariance."""
    # Functions of degrees are exact at the poles and the date line, so those repeats coincide.
    ring = cosdg(latitude)
    unit = np.column_stack([ring * cosdg(longitude), ring * sindg(longitude), sindg(latitude)])
    return EARTH_RADIUS_KM * unit


def equal_area_plane(points: Floats) -> Floats:
    """Lambert's azimuthal projection of chordal points about their centre, in km."""
    unit = points / EARTH_RADIUS_KM
    center = unit.mean(axis=0)
    center = center / np.linalg.norm(center) if np.linalg.norm(center) > 1e-9 else unit[0]
    east = np.cross([0, 0, 1], center) if abs(center[2]) < 1 - 1e-12 else np.array([1.0, 0, 0])
    east = east / np.linalg.norm(east)
    stretch = np.sqrt(2 / np.maximum(1 + unit @ center, 1e-12))
    return points @ np.column_stack([east, np.cross(center, east)]) * stretch[:, None]


def wrap_longitudes(
    longitudes: Floats, middle: Floats | Sequence[float] | float, turn: float = 360
) -> Floats:
    """Shift by whole turns those that lie more than half a turn from `middle`."""
    return longitudes - turn * np.round((longitudes - middle) / turn)


def could_be_degrees(points: Floats) -> bool:
    """Whether the first two columns could be longitude and latitude."""
    return not (np.any(np.abs(points[:, 0]) > 540) or np.any(np.abs(points[:, 1]) > 90))
