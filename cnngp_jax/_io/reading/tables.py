"""Any supported file as a data frame."""

import csv
import lzma
import os
import tarfile
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd

from cnngp_jax._data.columns.no_data import spellings
from cnngp_jax._data.places.frames import as_table
from cnngp_jax._io.reading.fill_values import mask_missing_numbers
from cnngp_jax._io.reading.formats import identified
from cnngp_jax._io.reading.gis import LAYER_OPTION, read_arrow, read_with_gdal
from cnngp_jax._io.reading.netcdf import read_netcdf
from cnngp_jax._io.reading.origins import Origin
from cnngp_jax._io.reading.text import read_text
from cnngp_jax._io.reading.workbooks import read_workbook
from cnngp_jax._runtime.types import require_choice


def read_file(
    path: str | os.PathLike[str],
    encoding: str | None,
    decimal: str | None,
    missing: Sequence[str],
    layer: str | None,
) -> pd.DataFrame:
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    missing = spellings(missing)
    try:
        table = mask_missing_numbers(_read(path, encoding, decimal, missing, layer), missing)
    except (
        ValueError,
        OSError,
        EOFError,
        LookupError,
        RuntimeError,
        SyntaxError,
        csv.Error,
        zlib.error,
        lzma.LZMAError,
        tarfile.TarError,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from error
    table.attrs["file"] = Origin(path.resolve())
    return table


def _read(
    path: Path, encoding: str | None, decimal: str | None, missing: list[str], layer: str | None
) -> pd.DataFrame:
    with identified(path, layer, LAYER_OPTION) as (path, kind, layer):
        match kind:
            case "workbook":
                return read_workbook(path, layer, decimal, missing)
            case "parquet" | "feather":
                return as_table(read_arrow(path, kind))
            case "netcdf":
                return read_netcdf(path, layer, missing)
            case "gdal":
                if (table := read_with_gdal(path, layer, missing)) is not None:
                    return table
                if not encoding:
                    raise ValueError(
                        "it is not a text file with a table, nor in a format that GDAL knows, or "
                        "it is damaged; export it as CSV, GeoPackage, GeoTIFF or netCDF"
                    )
            case "unknown":
                # Text needs no GDAL, some of whose formats claim files by their ending alone.
                with suppress(ImportError, OSError, RuntimeError):
                    if (table := read_with_gdal(path, layer, missing)) is not None:
                        return table
        return read_text(path, encoding, decimal, missing)
