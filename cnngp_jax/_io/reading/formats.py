"""Which reader a file needs, by its content first and by its ending second."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from charset_normalizer import is_binary

from cnngp_jax._io.reading.archives import compression_of, open_plain, unpack

_SIGNATURES = {
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"ARROW1\0": "feather",
    rb"CDF[\x01\x02]|\x89HDF\r\n": "netcdf",
    rb"II[*+]\0|MM\0[*+]|SQLite format 3|CDF\x05|GRIB.{3}[\x01\x02]": "gdal",
    rb"(?i)\s*(?:ncols\s+\d|north:\s|!table\s|DSAA\s)": "gdal",
    rb'(?:\xef\xbb\xbf)?[\s\x1e]*(?:\{\s*"|<\?xml|<(?:VRTDataset|OGRVRT|kml|gpx))': "gdal",
    rb".{257}ustar[\0 ]": "archive",
}
_UNREADABLE = {
    rb"[XB]\n\0\0\0[\x02\x03]|RD[XAB][23]\n|A\n[23]\n\d{6}\n": "an R data file (.rds or .RData); "
    "save the table in R with write.csv",
    rb"FEA1\0": "a Feather file of version 1; save it as version 2, or as Parquet",
    rb"\$FL[23]@": "an SPSS file; export it as CSV",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": "a Stata file; export it as CSV",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file; export it as CSV",
    rb"MATLAB \d": "a MATLAB file; export it as CSV",
    rb".{4}Standard (?:Jet|ACE) DB": "an Access database; export the table as CSV",
    rb"LASF.{20}\x01": "a LAS or LAZ point cloud; make a raster or a table of its metrics",
    rb"\x0e\x03\x13\x01": "an HDF4 file; convert it to GeoTIFF or netCDF-4",
    rb"\x93NUMPY|\x80[\x02-\x05][\x95c]": "a NumPy or pickle file; save the table as Parquet",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "a 7z, RAR or Zstandard archive; unpack it",
    rb"%PDF-": "a PDF document; export the data as CSV or GeoTIFF",
    rb"(?i)\s*<(?:!doctype html|html|table)": "a web page (HTML); save the table as .xlsx or CSV",
    rb".*urn:schemas-microsoft-com:office:spreadsheet": "an Excel 2003 XML workbook; save it as "
    ".xlsx",
}
_ENDINGS = {
    **dict.fromkeys((".xlsx", ".xlsm"), "workbook"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".nc", ".nc4"), "netcdf"),
    **dict.fromkeys((".gpkg", ".tif", ".tiff", ".shp"), "gdal"),
    **dict.fromkeys((".csv", ".tsv", ".psv", ".txt"), "text"),
}
_MOST_NESTED_ARCHIVES = 3


@contextmanager
def identified(
    path: Path, layer: str | None, option: str
) -> Iterator[tuple[Path, str, str | None]]:
    """The file itself or the one unpacked from it, its format, and the layer left to choose."""
    with ExitStack() as folders:
        for _ in range(_MOST_NESTED_ARCHIVES + 1):
            if (kind := format_of(path)) != "archive":
                yield path, kind, layer
                return
            folder = Path(folders.enter_context(TemporaryDirectory(ignore_cleanup_errors=True)))
            path, layer = unpack(path, folder, layer, option)
    raise ValueError("it holds archives within archives; unpack it yourself")


def format_of(path: Path) -> str:
    """It is "unknown" if it looks like text, but may be in one of GDAL's many formats."""
    ending = path.suffix.lower()
    if path.is_dir():
        return "parquet" if ending in (".parquet", ".pq") or any(path.glob("*.parquet")) else "gdal"
    if not path.is_file():
        return "text"
    with open_plain(path) as file:
        start = file.read(2000)
    if not start:
        raise ValueError("it is empty")
    for signature, problem in _UNREADABLE.items():
        if _starts_with(start, signature):
            raise ValueError(f"it is {problem}")
    kind = next((kind for mark, kind in _SIGNATURES.items() if _starts_with(start, mark)), None)
    if compression_of(path):
        return "archive" if kind or is_binary(start) else "text"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _format_of_zip(path)
    return kind or _ENDINGS.get(ending) or ("gdal" if is_binary(start) else "unknown")


def _starts_with(start: bytes, signature: bytes) -> bool:
    return bool(re.match(signature, start, re.DOTALL))


def _format_of_zip(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        names = set(archive.namelist())
    if "[Content_Types].xml" in names or {"mimetype", "content.xml"} <= names:
        return "workbook"
    return "gdal" if path.suffix.lower() == ".kmz" else "archive"
