"""The files that data came from, so that no result is written over them."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cnngp_jax._io.reading.rasters import open_raster


class Origin(str):
    """A table's file, in its `attrs`. All are equal, or `concat` would drop the CRS with them."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin)

    __hash__ = str.__hash__


def split_band(source: Any) -> tuple[Any, str | None]:
    """From `(source, band)`, or from `'stack.tif:2'`. A path comes back as a `Path`."""
    band = None
    if isinstance(source, tuple) and len(source) == 2:
        source, band = source[0], str(source[1])
    if not isinstance(source, str | os.PathLike):
        return source, band
    path, (file, _, last) = Path(source).expanduser(), os.fspath(source).rpartition(":")
    if band is None and file and not path.exists() and Path(file).expanduser().exists():
        return Path(file).expanduser(), last
    return path, band


def files_of(*sources: Any, covariates: Mapping[str, Any] | None = None) -> tuple[Path, ...]:
    """Of paths, of tables from `read_table`, and of grids that xarray opened."""
    found: dict[Path, None] = {}
    waiting = [name for each in (*sources, *(covariates or {}).values()) for name in _names(each)]
    while waiting:
        if (path := Path(waiting.pop()).resolve()) not in found and path.exists():
            found[path] = None
            waiting += _tiles(path)
    return tuple(found)


def _names(source: Any) -> Iterator[str]:
    if isinstance(source, dict):
        yield from (name for each in source.values() for name in _names(each))
    source = split_band(source)[0]
    if isinstance(source, Path):
        yield str(source)
    for holder, key in (("attrs", "file"), ("encoding", "source")):
        notes = getattr(source, holder, None)
        if isinstance(notes, dict) and isinstance(notes.get(key), str):
            yield notes[key]


def _tiles(path: Path) -> list[str]:
    """Those of a mosaic."""
    with suppress(ImportError, OSError):
        if path.suffix.lower() == ".vrt" and (mosaic := open_raster(path)):
            with mosaic:
                return list(mosaic.files)
    return []
