"""Parquet and Feather, with or without geometry."""

from pathlib import Path

import pandas as pd
import pyarrow as pa

from cnngp_jax._io.reading import limits
from cnngp_jax._types import import_extra

_GEOMETRY_BYTES = 200


def read_arrow(path: Path, kind: str) -> pd.DataFrame:
    """A GeoDataFrame if the file has geometry. `kind` is "parquet" or "feather"."""
    from pyarrow import dataset

    described = dataset.dataset(path, format=kind)
    has_geometry = b"geo" in (described.schema.metadata or {})
    rows = described.count_rows()
    # Arrow's copy of a row and pandas' exist at once.
    row_bytes = 2 * sum(map(_bytes_of, described.schema.types)) + has_geometry * _GEOMETRY_BYTES
    limits.require_memory(rows * row_bytes, f"{rows:,} rows", "keep fewer rows or columns")
    library = import_extra("geopandas", "gis") if has_geometry else pd
    return library.read_parquet(path) if kind == "parquet" else library.read_feather(path)


def _bytes_of(kind: pa.DataType) -> float:
    try:
        return kind.bit_width / 8
    except ValueError:  # Text and lists take at least an offset.
        return 4
