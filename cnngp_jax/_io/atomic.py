"""The one routine that writes files: whole or not at all, and never over an input."""

import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from io import BytesIO
from pathlib import Path

# What GIS programs keep beside a file: statistics, overviews, masks and attribute tables.
_APPENDED = (".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".vat.dbf", ".vat.cpg")
# World files and column types, which replace the ending. A .prj may be a shapefile's.
_INSTEAD = {".tif": (".tfw",), ".tiff": (".tfw",), ".csv": (".csvt",)}


def require_writable(path: str | os.PathLike[str], inputs: Iterable[Path] = ()) -> Path:
    """Check a destination before any long computation. Returns it with links followed."""
    resolved = Path(path).expanduser().resolve()
    if not resolved.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder does not exist.")
    if not os.access(resolved.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the folder is read-only.")
    if not resolved.exists():
        return resolved
    if not resolved.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device, not a file.")
    if any(each.exists() and resolved.samefile(each) for each in inputs):
        raise ValueError(f"{path} is an input of this result. Write to another file.")
    # The mode is asked too, since the system lets an administrator write anything.
    if not (os.access(resolved, os.W_OK) and resolved.stat().st_mode & 0o222):
        raise PermissionError(f"Cannot write {path}: the file is read-only.")
    return resolved


@contextmanager
def replacing(path: str | os.PathLike[str], inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a scratch file, which takes the place of `path` only if the block succeeds.

    It lies in a private folder beside `path`, which also catches a library's side files.
    """
    destination = require_writable(path, inputs)
    stale = [each for name in (destination, Path(path).expanduser()) for each in _companions(name)]
    try:
        with _scratch_folder(destination.parent) as folder:
            yield (scratch := folder / destination.name)
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if destination.exists():
                _copy_access(destination, scratch)
            scratch.replace(destination)
    except OSError as error:
        if error.errno is None:  # It is one of our own messages, about something else.
            raise
        reason = os.strerror(error.errno).lower()
        raise type(error)(f"Cannot write {path}: {reason}. Nothing was changed.") from error
    for each in stale:
        each.unlink(missing_ok=True)


@contextmanager
def by_way_of_memory(scratch: Path) -> Iterator[BytesIO]:
    """For HDF5, which crashes the process if one of its writes fails."""
    # With a cluster at hand, xarray would ask it for a lock on the file, which has no name.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        yield (image := BytesIO())
    scratch.write_bytes(image.getbuffer())


@contextmanager
def on_termination(handler: Callable[[int, object], None]) -> Iterator[None]:
    """For the signals that would end the process at once, where nobody else handles them."""
    with ExitStack() as restore:
        for number in (getattr(signal, name, None) for name in ("SIGTERM", "SIGHUP")):
            ours = threading.current_thread() is threading.main_thread()
            if number and ours and signal.getsignal(number) == signal.SIG_DFL:
                restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    folder = tempfile.TemporaryDirectory(".part", ".", parent, ignore_cleanup_errors=True)

    def clean_up_and_die(number: int, frame: object) -> None:
        folder.cleanup()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    with on_termination(clean_up_and_die), folder:
        yield Path(folder.name)


def _copy_access(old: Path, new: Path) -> None:
    """The mode and any access list, and the owner and the group as far as the system allows."""
    status = old.stat()
    for owner in (status.st_uid, -1) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(new, owner, status.st_gid)
    with suppress(PermissionError):  # Some shared drives have no modes.
        shutil.copystat(old, new)
        os.utime(new)


def _companions(path: Path) -> list[Path]:
    """Not a world file that a namesake with the other ending could own."""
    owners = [each for each in map(path.with_suffix, _INSTEAD) if each.exists()]
    ours = [each for each in owners if _INSTEAD[each.suffix] == _INSTEAD.get(path.suffix)] == [path]
    others = map(path.with_suffix, _INSTEAD[path.suffix] if ours else ())
    return [*(path.with_name(path.name + end) for end in _APPENDED), *others]
