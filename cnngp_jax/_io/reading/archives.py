"""Compressed files, and zip and tar archives."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tarfile
import zipfile
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import IO

from cnngp_jax._io.reading import limits

_COMPRESSIONS: dict[bytes, ModuleType] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_COMPANIONS = {
    *(".prj", ".cpg", ".shx", ".sbn", ".sbx", ".qix", ".qpj", ".qmd", ".qml", ".sld", ".lyr"),
    *(".hdr", ".xsd", ".gfs", ".ovr", ".aux", ".msk", ".tfw", ".pgw", ".jgw", ".j2w", ".wld"),
    *(".xml", ".md", ".pdf", ".html", ".doc", ".docx", ".csvt", ".stx", ".clr", ".mid", ".map"),
    *(".id", ".ind"),
}
_CHUNK_BYTES = 2**24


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
