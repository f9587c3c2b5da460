"""Which reader a file needs, by its content first and its ending second, after any unpacking."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import IO

from charset_normalizer import is_binary

from cnngp_jax._io.reading import limits

_COMPRESSIONS: dict[bytes, ModuleType] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_COMPANIONS = {
    *(".prj", ".cpg", ".shx", ".sbn", ".sbx", ".qix", ".qpj", ".qmd", ".qml", ".sld", ".lyr"),
    *(".hdr", ".xsd", ".gfs", ".ovr", ".aux", ".msk", ".tfw", ".pgw", ".jgw", ".j2w", ".wld"),
    *(".xml", ".md", ".pdf", ".html", ".doc", ".docx", ".csvt", ".stx", ".clr", ".mid", ".map"),
    *(".id", ".ind"),
}
_CHUNK_BYTES = 2**24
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


def compression_of(path: Path) -> ModuleType | None:
    """The module that opens it, or None."""
    with path.open("rb") as file:
        start = file.read(8)
    return next((module for mark, module in _COMPRESSIONS.items() if re.match(mark, start)), None)


def open_plain(path: Path) -> IO[bytes]:
    module = compression_of(path)
    return module.open(path) if module else path.open("rb")


def read_text_bytes(path: Path) -> bytes:
    limits.require_text_size(path.stat().st_size)
    if not path.is_file():  # A pipe can be read only once.
        with path.open("rb") as pipe:
            content = pipe.read(limits.MAX_TEXT_BYTES + 1)
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.MAX_TEXT_BYTES + 1)
        limits.require_text_size(len(content))
        return content
    if not compression_of(path):
        return path.read_bytes()
    chunks, size = [], 0
    with open_plain(path) as file:
        while chunk := file.read(_CHUNK_BYTES):
            size += len(chunk)
            limits.require_text_size(size)
            chunks.append(chunk)
    return b"".join(chunks)


def unpack(path: Path, folder: Path, layer: str | None, option: str) -> tuple[Path, str | None]:
    """The data set inside, and `layer` unless that served to choose it."""
    if tarfile.is_tarfile(path):
        with tarfile.open(path) as tar:
            _require_room(sum(member.size for member in tar), folder)
            tar.extractall(folder, filter="data")
    elif compression_of(path):
        with open_plain(path) as source, (folder / path.stem).open("wb") as copy:
            while chunk := source.read(_CHUNK_BYTES):
                _require_room(copy.tell() + len(chunk), None)
                copy.write(chunk)
        return folder / path.stem, layer
    else:
        with zipfile.ZipFile(path) as archive:
            _require_room(sum(member.file_size for member in archive.infolist()), folder)
            archive.extractall(folder)
    found = _data_sets(folder)
    if len(found) == 1:
        return folder / found[0], None if layer in (str(found[0]), found[0].stem) else layer
    named = [name for name in found if layer in (str(name), name.name, name.stem)]
    if len(named) == 1:
        return folder / named[0], None
    if not found:
        raise ValueError("it is an archive that holds no data")
    raise ValueError(f"it holds {[str(name) for name in found][:20]}; choose one with {option}")


def _require_room(size: int, folder: Path | None) -> None:
    limit = limits.MAX_ARCHIVE_BYTES
    limit = min(limit, shutil.disk_usage(folder).free) if folder else limit
    limits.require_at_most(size, limit, "bytes or more when unpacked", "unpack it yourself")


def _data_sets(folder: Path) -> list[PurePosixPath]:
    """What was unpacked, less notes and the files that only accompany another."""
    files = [file for file in folder.rglob("*") if file.is_file()]
    found = set()
    for file in files:
        name = PurePosixPath(file.relative_to(folder).as_posix())
        if any(part.startswith((".", "__MACOSX")) for part in name.parts):
            continue
        whole = [parent for parent in name.parents if parent.suffix.lower() == ".gdb"]
        found.add(whole[0] if whole else name.parent if name.suffix == ".adf" else name)
    main = {name.with_suffix("") for name in found if name.suffix.lower() in (".shp", ".tab")}
    data = [
        name
        for name in found
        if name.suffix.lower() not in _COMPANIONS
        and not re.match(r"(?i)read_?me|licen[cs]e", name.name)
        and not (name.suffix.lower() in (".dbf", ".dat") and name.with_suffix("") in main)
        and not name.name.lower().endswith(".vat.dbf")
    ]
    return sorted(data or found)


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
