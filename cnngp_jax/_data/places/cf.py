"""What names and attributes say of an axis: the CF conventions, rioxarray's, and common words."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from cnngp_jax._data.places.crs import has_pyproj, parse_crs, with_length_unit
from cnngp_jax._runtime.types import notice

_WORDS = {
    "longitude": {"lon", "long", "lng", "longitude", "longitud", "lons", "xlong", "londd"},
    "latitude": {"lat", "latitude", "latitud", "lats", "xlat", "latdd"},
    "easting": {"easting", "eastings", "east", "utme", "utmx"},
    "northing": {"northing", "northings", "north", "utmn", "utmy"},
    "x": {"x", "xcoord", "xc"},
    "y": {"y", "ycoord", "yc"},
    "height": {"z", "h", "height", "elev", "elevation", "alt", "altitude", "depth", "dem", "level"},
    "time": {
        *("time", "date", "datetime", "year", "yr", "month", "week", "day"),
        *("season", "quarter", "period", "survey"),
    },
}
Attributes: TypeAlias = Mapping[Hashable, Any]  # as the file has them

_FILL_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals", "NoData")
_PACKING_KEYS = ("scale_factor", "add_offset", "_Unsigned")
_WKT_KEYS = ("crs_wkt", "spatial_ref", "esri_pe_string")
_CODE_KEYS = ("crs", "epsg_code", "proj4", "proj4_params", "proj4text", "proj4string")
_LENGTHS = {
    r"m|met(er|re)s?": ("metre", 1.0),
    r"km|kilomet(er|re)s?": ("kilometre", 1000.0),
    r"cm|centimet(er|re)s?": ("centimetre", 0.01),
    r"ft|foot|feet": ("foot", 0.3048),
    r"us_survey_f(oo|ee)t": ("US survey foot", 1200 / 3937),
}
_STANDARD_NAMES = {
    "longitude": "longitude",
    "latitude": "latitude",
    "grid_longitude": "x",
    "grid_latitude": "y",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
}
_FARTHEST_ORIGIN = 1e8  # metres


def words(name: object) -> list[str]:
    """`decimalLongitude`, `LON_DD` and `lon2` each hold a word for longitude."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.findall(r"[a-z]+", re.sub(r"(l(?:ong|at)itude)", r" \1 ", spaced.lower()))


def meaning(name: object) -> str | None:
    found = {*words(name), *(word[:-1] for word in words(name) if word[3:].endswith("s"))}
    return next((kind for kind, known in _WORDS.items() if found & known), None)


def unpacked(variable: xr.Variable) -> xr.Variable:
    """With the no-data codes and scales that its attributes still hold applied, in that order."""
    attrs, raw = variable.attrs, variable
    if raw.dtype.kind not in "iuf" or not set(attrs) & {*_FILL_KEYS, *_PACKING_KEYS}:
        return variable
    codes = np.array(
        [code for key in _FILL_KEYS for code in np.ravel(attrs.get(key, [])) if _is_number(code)],
        float,
    )
    values, encoding = raw.to_numpy(), variable.encoding
    if {"scale_factor", "add_offset"} & set(encoding):
        # xarray has scaled the values already, but not a code under a name that it does not know.
        scale = encoding.get("scale_factor", 1)
        packed = (values.astype(float) - encoding.get("add_offset", 0)) / scale
        missing = np.isin(np.round(packed), codes)
    else:
        with np.errstate(over="ignore"):
            missing = np.isin(values, codes.astype(raw.dtype) if raw.dtype.kind == "f" else codes)
    rest = {key: value for key, value in attrs.items() if key not in _FILL_KEYS}
    alone = xr.Dataset({"": (raw.dims, values, rest)})
    decoded = xr.decode_cf(alone, decode_times=False, decode_coords=False, decode_timedelta=False)
    result = decoded[""].variable
    return result.copy(data=np.where(missing, np.nan, result)) if missing.any() else result


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def axis_kind(name: Hashable, attrs: Attributes) -> str | None:
    """longitude, latitude, x or y: by the attributes, or failing those by the name."""
    if kind := _STANDARD_NAMES.get(str(attrs.get("standard_name"))):
        return kind
    if units := re.fullmatch(r"degrees?[_ ]?(e|n)(ast|orth)?", str(attrs.get("units")).lower()):
        return "longitude" if units[1] == "e" else "latitude"
    named = {"rlon": "x", "rlat": "y"}.get(str(name)) or meaning(name)
    if named in ("longitude", "latitude", "x", "y"):
        return named
    marked = str(attrs.get("axis")).lower()
    return marked if marked in ("x", "y") else {"easting": "x", "northing": "y"}.get(named or "")


def grid_mappings(grid: xr.Dataset) -> list[Hashable]:
    """The variables that describe a CRS, those that the data point to first."""
    named = [
        word.rstrip(":")
        for variable in grid.data_vars.values()
        for word in str((variable.encoding | variable.attrs).get("grid_mapping", "")).split()
    ]
    keys = {*_WKT_KEYS, "grid_mapping_name", "GeoTransform"}
    found = [
        name
        for name, variable in grid.variables.items()
        if variable.size == 1
        and not (name in grid.dims and axis_kind(name, variable.attrs))
        and (keys & set(variable.attrs) or (name in named and not variable.ndim))
    ]
    return sorted(found, key=lambda name: [*named, name].index(name))


def mapping_crs(mapping: Attributes, units: str) -> str | None:
    """The CRS that these attributes describe, for axes in `units`."""
    text = next((mapping[key] for key in _WKT_KEYS + _CODE_KEYS if key in mapping), None)
    if text is None and "grid_mapping_name" not in mapping:
        return None
    if not has_pyproj():
        if not any(key in mapping for key in _WKT_KEYS):
            if mapping.get("grid_mapping_name") != "latitude_longitude":
                notice("The grid's CRS is not read without pyproj: pip install '.[gis]'.")
            return None
        return str(text)
    import pyproj

    unit = _length_unit(units, mapping)
    try:
        if text is None:
            crs = pyproj.CRS.from_cf(_origin_in_metres(mapping, unit[1] if unit else 1)).to_wkt()
        else:
            # "+init=epsg:..." is how older rasterio spelled a code.
            crs = parse_crs(re.sub(r"^\+init=(\S+).*", r"\1", str(text))).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        notice(f"The grid's CRS cannot be read ({str(error)[:100]}). Give crs (--crs) to the fit.")
        return None
    return with_length_unit(crs, *unit) if unit else crs


def length_unit(units: str) -> tuple[str, float] | None:
    """Its name, and its length in metres."""
    return next((unit for key, unit in _LENGTHS.items() if re.fullmatch(key, units.lower())), None)


def _length_unit(units: str, mapping: Attributes) -> tuple[str, float] | None:
    if units.startswith("rad") and "perspective_point_height" in mapping:
        return "scan angle", float(mapping["perspective_point_height"])
    return length_unit(units)


def _origin_in_metres(mapping: Attributes, metres: float) -> dict[Hashable, Any]:
    """CF gives a false origin in the axes' unit, though many files with km axes give metres."""
    keys = [key for key in ("false_easting", "false_northing") if key in mapping]
    scaled: dict[Hashable, float] = {key: float(mapping[key]) * metres for key in keys}
    sane = all(abs(value) < _FARTHEST_ORIGIN for value in scaled.values())
    return {**mapping, **scaled} if sane else {**mapping}


def stated_transform(mapping: Attributes) -> tuple[float, ...] | None:
    """GDAL's `GeoTransform`, in rasterio's order."""
    given = mapping.get("GeoTransform", "")
    parts = given.split() if isinstance(given, str) else np.ravel(given)
    if len(parts) != 6 or not all(map(_is_number, parts)):
        return None
    c, a, b, f, d, e = map(float, parts)
    return (a, b, c, d, e, f) if a * e != b * d else None
