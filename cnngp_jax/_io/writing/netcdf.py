"""Results as a netCDF file that follows the CF conventions."""

import warnings
from collections.abc import Hashable
from contextlib import suppress
from io import BytesIO

import h5netcdf
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from cnngp_jax._data.places.crs import WGS84, full_turn, has_pyproj, horizontal, parse_crs
from cnngp_jax._data.places.grids import Grid
from cnngp_jax._data.places.places import (
    Cube,
    Places,
    find_raster,
    irregular_cube,
    raster_cube,
    stacked,
)
from cnngp_jax._io.writing.chunks import Output
from cnngp_jax._runtime.types import Floats, Ints

_MAPPING = "spatial_ref"
_UNITS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US_survey_foot"}


def write_netcdf(image: BytesIO, output: Output) -> None:
    """On its grid if the rows form one, else along a dimension `row`."""
    cube, skeleton = _skeleton(output.places)
    names = {name: output.name(name).replace("/", "_") for name in skeleton.variables}
    dimensions = tuple(names.get(name, name) for name in cube.axes) if cube else ("row",)
    skeleton = skeleton.rename({old: new for old, new in names.items() if old != new})
    attrs = {"grid_mapping": _MAPPING} if _MAPPING in skeleton else {}
    if auxiliary := [str(name) for name in skeleton.coords if name not in skeleton.dims]:
        attrs["coordinates"] = " ".join(name for name in auxiliary if " " not in name)
    no_gaps = {name: {"_FillValue": None} for name in skeleton.dims if name in skeleton}
    # xarray encodes the axes, dates above all. The results are added a strip at a time.
    skeleton.reset_coords().to_netcdf(image, engine="h5netcdf", encoding=no_gaps)
    with h5netcdf.File(image, "a") as file:
        variables = [
            file.create_variable(name, dimensions, float, fillvalue=np.nan)
            for name in output.columns
        ]
        for name, variable in zip(output.columns, variables, strict=True):
            variable.attrs.update(attrs, long_name=f"{name} of {output.scale}")
        if cube is None:
            for rows in filter(len, output.batches()):
                for variable, values in zip(variables, output.values(rows).T.values, strict=True):
                    variable[rows[0] : rows[-1] + 1] = values
            return
        for layer, top, strip in output.strips(cube):
            where = (*np.unravel_index(layer, cube.shape[:-2]), slice(top, top + strip.shape[1]))
            for variable, values in zip(variables, strip, strict=True):
                variable[where] = values


def _skeleton(places: Places) -> tuple[Cube | None, xr.Dataset]:
    """The layout, and all of the file but the results."""
    raster, source, labels = find_raster(places), places.source, places.labels
    varying = [name for name in places.further if labels[name].nunique(dropna=False) > 1]
    from_xarray = source is not None and "dims" in source.description
    flat = raster_cube(raster, from_xarray) if raster else irregular_cube(source)
    numeric = all(labels[name].dtype.kind == "f" for name in places.east_north)
    stackable = numeric and len(labels) > 0 and set(varying) <= set(places.axes)
    cube = stacked(flat, labels[varying]) if flat and stackable else None
    coords: dict[Hashable, object]
    if cube is None:
        coords = {name: ("row", _storable(values)) for name, values in labels.items()}
        return None, _described(coords, places.east_north, places.crs, None, places)
    coords = {name: (name, _storable(values)) for name, values in cube.axes.items()}
    coords |= {n: ((), _storable(labels[n].iloc[:1])[0]) for n in places.further if n not in coords}
    sheet = raster or source
    assert sheet is not None
    dimensions, shape = tuple(cube.axes)[-2:], cube.shape[-2:]
    if raster and raster.grid.rotated:
        centers = raster.grid.position(*np.indices(shape) + 0.5)
        coords |= {name: (dimensions, xy) for name, xy in zip(raster.plane, centers, strict=True)}
        coords = {name: value for name, value in coords.items() if name not in dimensions}
    # Coordinates that are not the grid's axes, such as the longitudes of a curved grid.
    for name, values in [*sheet.plane.items(), *places.coords[places.east_north].items()]:
        if name not in coords:
            surface, placed = np.full(shape, np.nan), cube.slots >= 0
            surface.flat[cube.slots[placed] % surface.size] = values.to_numpy()[placed]
            coords[name] = (dimensions, surface)
    grid = raster.grid if raster else None
    return cube, _described(coords, list(sheet.plane), sheet.crs, grid, places)


def _described(
    coords: dict[Hashable, object],
    plane: list[Hashable],
    crs: str | None,
    grid: Grid | None,
    places: Places,
) -> xr.Dataset:
    skeleton = xr.Dataset(coords=coords, attrs={"Conventions": "CF-1.8"})
    for names, system in ((places.east_north, places.crs), (plane, crs)):
        for name, attrs in zip(names, _axis_attributes(system), strict=False):
            if len(names) == 2:
                skeleton[name].attrs = attrs
                # GDAL takes an axis X in any unit but metres for a longitude, and may shift it.
                if name not in skeleton.dims or not attrs.get("units", "").startswith(("m", "deg")):
                    del skeleton[name].attrs["axis"]
    for name in places.further:
        dated = skeleton[name].dtype.kind == "M"
        skeleton[name].attrs = {"standard_name": "time"} if dated else places.axes.get(name, {})
    mapping = _grid_mapping(crs) if crs else {}
    if grid:
        a, b, c, d, e, f = grid.transform
        mapping["GeoTransform"] = " ".join(repr(float(value)) for value in (c, a, b, f, d, e))
    return skeleton.assign({_MAPPING: ((), np.int32(0), mapping)}) if mapping else skeleton


def _storable(values: pd.Series | pd.Index | Floats | Ints) -> NDArray[np.generic]:
    """Dates as dates, also where they were written as ISO text."""
    series = pd.Series(np.asarray(values) if values.dtype == "category" else values)
    if pd.api.types.infer_dtype(series) in ("string", "date", "datetime", "datetime64"):
        with suppress(ValueError):
            if series.dropna().astype(str).str.match(r"\d{4}-\d\d-\d\d").all():
                return (
                    pd.to_datetime(series, format="ISO8601", utc=True).dt.tz_localize(None).values
                )
        return series.fillna("").astype(str).to_numpy(object)
    return series.to_numpy()


def _axis_attributes(crs: str | None) -> list[dict[str, str]]:
    names, units = ["projection_x_coordinate", "projection_y_coordinate"], ["", ""]
    flat = horizontal(crs) if crs and has_pyproj() else None
    if full_turn(crs) == 360 and flat and flat.is_derived:
        names, units = ["grid_longitude", "grid_latitude"], ["degrees"] * 2
    elif full_turn(crs) == 360:
        names, units = ["longitude", "latitude"], ["degrees_east", "degrees_north"]
    elif flat:
        unit = flat.axis_info[0].unit_name
        units = [_UNITS.get(unit, unit)] * 2
    return [
        {"axis": axis, "standard_name": name} | ({"units": unit} if unit else {})
        for axis, name, unit in zip("XY", names, units, strict=True)
    ]


def _grid_mapping(crs: str) -> dict[str, object]:
    if not has_pyproj():
        return {"grid_mapping_name": "latitude_longitude"} if crs == WGS84 else {"crs_wkt": crs}
    # pyproj warns of parameters that CF has no name for, but the WKT beside them holds them all.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        mapping = parse_crs(crs).to_cf()
    return mapping | {"spatial_ref": mapping["crs_wkt"]}
