"""Signs that coordinates are not what they are taken for."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from cnngp_jax._data.columns.cells import first_rows
from cnngp_jax._data.places.cf import meaning
from cnngp_jax._data.places.crs import (
    WGS84,
    crs_name,
    in_area_of_use,
    is_geographic,
    recall_crs,
    reproject,
    same_crs,
)
from cnngp_jax._data.places.sphere import could_be_degrees, wrap_longitudes
from cnngp_jax._runtime.types import EXTRAPOLATE, Floats, notice

_MOST_DEGREES = 540  # Ocean data often run from 20 to 380.
_LOST = "merge, join and concat drop a frame's attrs"


def require_degrees(values: Floats, columns: pd.DataFrame) -> None:
    (longitude, latitude), (east, north) = np.abs(values[:, :2]).T, columns.columns[:2]
    for name, size in ((east, longitude), (north, latitude)):
        if np.any(size > _MOST_DEGREES):
            raise ValueError(
                f"{name!r} reaches {np.nanmax(size):,.0f}, so it is not in degrees. "
                "If the coordinates are projected, leave lonlat out of the fit. New data in "
                "another CRS must carry it, as a raster or a GeoDataFrame does."
            )
    if np.any(latitude > 90):
        raise ValueError(
            f"The latitude {north!r} is past 90 degrees in "
            f"{first_rows(columns.index, latitude > 90)}. coords must name longitude, then "
            "latitude; if they are projected, leave lonlat out."
        )


def is_north_first(values: pd.DataFrame, crs: str | None, lonlat: bool) -> bool:
    """Whether the names of the first two columns put north before east."""
    kinds, points = tuple(map(meaning, values.columns[:2])), values.to_numpy()[:, :2]
    if kinds == ("northing", "easting"):
        return True
    if kinds == ("latitude", "longitude") or (lonlat and kinds == ("y", "x")):
        return could_be_degrees(points[:, ::-1])
    # Surveyors in many countries call the easting Y, which only the CRS's area can reveal.
    if kinds == ("y", "x") and crs and len(points):
        return in_area_of_use(points[:, ::-1], crs, crs) or not in_area_of_use(points, crs, crs)
    return kinds == ("y", "x")


def are_named_degrees(plane: pd.DataFrame) -> bool:
    """Whether east and north are called longitude and latitude, and could be."""
    named = tuple(map(meaning, plane)) == ("longitude", "latitude")
    return named and could_be_degrees(plane.to_numpy())


def require_plane(plane: pd.DataFrame, crs: str | None, lost_prj: bool = False) -> None:
    """For east and north that are about to be taken as planar, though the user did not say so."""
    points, names = plane.to_numpy(), " and ".join(map(repr, plane))
    meant = "If they are as they should be, give lonlat=False (--no-lonlat) to the fit."
    if crs:
        misfit = could_be_degrees(points) and not in_area_of_use(points, crs, crs, margin=0)
        if are_named_degrees(plane) or (misfit and in_area_of_use(points, WGS84, crs)):
            raise ValueError(
                f"{names} look like degrees, but the CRS {crs_name(crs)!r} is projected. A CRS "
                f"says what the coordinates are already in; for degrees it is 'EPSG:4326'. {meant}"
            )
        if not in_area_of_use(points, crs, crs) and in_area_of_use(points[:, ::-1], crs, crs):
            raise ValueError(
                f"{names} lie outside the area of {crs_name(crs)!r}, but inside it if swapped. "
                f"The easting must come first. {meant}"
            )
        return
    if len(lost := recall_crs(points)) > 1:
        raise ValueError(
            f"The rows come from tables in different CRSs, {[crs_name(each) for each in lost]}. "
            "Reproject them to one before you stack them, and give crs."
        )
    if (lost and is_geographic(lost[0])) or (lost_prj and could_be_degrees(points)):
        cause = "their file has no .prj" if lost_prj else _LOST
        raise ValueError(
            f"{names} have lost their CRS ({cause}), and may be degrees. Give crs, or lonlat=True "
            "(--lonlat) for distances on the globe, or lonlat=False to take them as planar."
        )


def notice_cell_numbers(names: tuple[Hashable, ...]) -> None:
    notice(
        f"The grid has no coordinates in {names}, which only number its cells, so distances are "
        "in cells. Give it x and y values if it has a place on the ground."
    )


def require_no_lost_crs(new: Floats, stated: str | None, fitted: Floats, crs: str | None) -> None:
    """Stop if the new rows or the fitted ones once had a CRS that would have told them apart."""
    ours, theirs = [crs] if crs else recall_crs(fitted), [stated] if stated else recall_crs(new)
    clashes = [(a, b) for a in ours for b in theirs if not (crs and stated) and _differ(a, b, new)]
    for fitted_crs, new_crs in clashes:
        remedy = "Copy attrs back from the table as read." if crs else "Give crs to the fit."
        raise ValueError(
            f"The fitted data came in {crs_name(fitted_crs)!r} and the new data in "
            f"{crs_name(new_crs)!r}, but a CRS was lost ({_LOST}), so nothing can be reprojected. "
            f"{remedy}"
        )


def _differ(crs: str, other: str, points: Floats) -> bool:
    """Datums that differ by metres are let pass, as `lonlat=True` does."""
    if is_geographic(crs) and is_geographic(other):
        shift = wrap_longitudes(reproject(points[:100], other, crs) - points[:100], 0)
        return bool(np.any(np.abs(shift) > 1e-4))
    return not same_crs(crs, other)


def require_not_elsewhere(new: Floats, fitted: Floats, lonlat: bool, unmatched_crs: bool) -> None:
    """Stop if the new rows lie far from the fitted ones for a likely cause. East is first."""
    low, high = fitted.min(axis=0), fitted.max(axis=0)
    middle, size = (low + high) / 2, np.max(high - low)

    def near(points: Floats, reach: float) -> bool:
        east = wrap_longitudes(points[:, 0], middle[0]) if lonlat else points[:, 0]
        beyond = np.abs(np.column_stack([east, points[:, 1]]) - middle) - (high - low) / 2
        return bool(np.mean(beyond.max(axis=1) <= reach * size) > 0.5)

    new = new[np.isfinite(new).all(axis=1)]
    new = new[:: len(new) // 5000 + 1]
    overlapping = np.all((new.min(axis=0, initial=np.inf) <= high) & np.any(new >= low, axis=0))
    if not len(new) or overlapping or near(new, 1):
        return
    # About the origin, any far point would fit some change of units. Only its spread tells then.
    ratio = np.ptp(new, axis=0).max() / size
    rescaled = np.abs(middle).max() > 2 * size or ratio > 30 or 0 < ratio < 1 / 30
    if near(new[:, ::-1], 0.25):
        cause = "Their two coordinates seem to be swapped."
    elif rescaled and (near(new * 1000, 0.25) or near(new / 1000, 0.25)):
        cause = "One seems to be in metres and the other in km."
    elif unmatched_crs:
        cause = "They have a CRS but the fit has none, so they are not reprojected. Give it crs."
    elif rescaled and could_be_degrees(new) != could_be_degrees(fitted):
        cause = (
            "One seems to be in degrees and the other projected. Give the fit its crs, and pass "
            "new data that carry theirs, as a raster or a GeoDataFrame does."
        )
    elif could_be_degrees(new) and near(wrap_longitudes(new, [middle[0], 0]), 0.25):
        cause = "Their longitudes seem to differ by 360 degrees. Fit with lonlat=True."
    else:
        return
    raise ValueError(f"The new data lie far from the fitted data. {cause} {EXTRAPOLATE}")
