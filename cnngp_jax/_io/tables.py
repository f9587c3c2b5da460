"""`read_table`: any supported file as a data frame."""

import csv
import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from cnngp_jax._io.cells import HEADER_SEARCH_ROWS, find_header, mask_missing_numbers, tidy
from cnngp_jax._io.gis import read_features, read_raster
from cnngp_jax._io.text import MAX_TEXT_BYTES, read_text
from cnngp_jax._model.frames import as_table
from cnngp_jax._types import as_tuple, import_extra, notice, require_choice


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str] = (),
    layer: str | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV (also gzipped), xlsx, Parquet, netCDF, GeoPackage or GeoTIFF.

    Text and xlsx rows are indexed by their line. A raster gives a row per cell. The result
    remembers its CRS, for `fit` and `predict`.

    Args:
        encoding: Of a text file that is neither UTF-8 nor marked.
        decimal: `"."` or `","`, where the file leaves it open.
        missing: More spellings of "missing", such as `["-9999"]`.
        layer: The sheet of a workbook, or the layer of a GeoPackage.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    spellings = [str(value) for value in as_tuple(missing)]
    try:
        return mask_missing_numbers(_read(path, encoding, decimal, spellings, layer), spellings)
    except (
        ValueError,
        OSError,
        EOFError,
        LookupError,
        RuntimeError,
        SyntaxError,
        csv.Error,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error


def _read(
    path: Path, encoding: str | None, decimal: str | None, spellings: list[str], layer: str | None
) -> pd.DataFrame:
    match path.suffix.lower():
        case ".xlsx" | ".xlsm":
            return _read_workbook(path, layer, decimal, spellings)
        case ".parquet" | ".pq":
            return _read_parquet(path)
        case ".nc":
            return as_table(xr.load_dataset(path))
        case ".gpkg":
            return as_table(read_features(path, layer))
        case ".tif" | ".tiff":
            return read_raster(path)
    return read_text(path, encoding, decimal, spellings)


def _read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    if path.is_file() and b"geo" in (parquet.read_schema(path).metadata or {}):
        return as_table(import_extra("geopandas", "gis").read_parquet(path))
    return pd.read_parquet(path)


def _read_workbook(
    path: Path, sheet: str | None, decimal: str | None, missing: Sequence[str]
) -> pd.DataFrame:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_TEXT_BYTES:
            raise ValueError("it unpacks to over 1 GiB; convert it to Parquet")
    options = {"header": None, "dtype": object, "keep_default_na": False, "engine": "openpyxl"}
    sheets = pd.read_excel(path, [sheet] if sheet else None, **options)
    name, cells = max(sheets.items(), key=lambda item: item[1].size)
    if len(sheets) > 1:
        notice(
            f"Reading {name!r}, the largest of the sheets {list(sheets)}; layer (--layer) chooses."
        )

    def spelled(cell: object) -> str:
        # With its exponent a stored number cannot be taken for one with a thousands mark.
        return (
            f"{cell:.17e}".replace(".", decimal or ".")
            if type(cell) is float and cell == cell
            else str(cell)
        )

    cells = cells.map(spelled).astype(str)
    cells.index = pd.Index(cells.index + 1, name="line")
    position = find_header(cells[:HEADER_SEARCH_ROWS].to_numpy().tolist())
    return tidy(cells.iloc[position].tolist(), cells[position + 1 :], decimal, ".", missing)
