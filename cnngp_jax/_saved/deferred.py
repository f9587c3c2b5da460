"""Parts of a large saved fit that stay in its file until something needs them."""

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from threading import Lock
from typing import IO, Any, TypeVar

import xarray as xr
from numpy.typing import NDArray

Item = TypeVar("Item")


class Unread(Mapping[str, NDArray[Any]]):
    """A group's arrays. Each is read when it is asked for, and not kept."""

    def __init__(self, group: xr.DataTree) -> None:
        self._variables = group.data_vars

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._variables[name].to_numpy()

    def __contains__(self, name: object) -> bool:
        return name in self._variables

    def __iter__(self) -> Iterator[str]:
        return map(str, self._variables)

    def __len__(self) -> int:
        return len(self._variables)


class Deferred(Sequence[Item]):
    """It holds the file open until then, so the file may be moved, replaced or deleted."""

    def __init__(
        self, count: int, file: IO[bytes], read: Callable[[IO[bytes]], tuple[Item, ...]]
    ) -> None:
        self._count, self._file, self._read = count, file, read
        self._items: tuple[Item, ...] = ()
        self._lock, self._close = Lock(), weakref.finalize(self, file.close)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        with self._lock:
            if not self._items:
                self._items = self._read(self._file)
                self._close()
        return self._items[index]

    def __reduce__(self) -> tuple[object, ...]:
        return tuple, (list(self),)
