"""What a column's name suggests that it measures."""

import re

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


def words(name: object) -> list[str]:
    """`decimalLongitude`, `LON_DD` and `lon2` each hold a word for longitude."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.findall(r"[a-z]+", re.sub(r"(l(?:ong|at)itude)", r" \1 ", spaced.lower()))


def meaning(name: object) -> str | None:
    found = {*words(name), *(word[:-1] for word in words(name) if word[3:].endswith("s"))}
    return next((kind for kind, known in _WORDS.items() if found & known), None)
