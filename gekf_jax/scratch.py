"""Arrays that live in temporary files, so that a long log need not fit in memory."""

import mmap
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_FEWEST_ROWS_ON_DISK = 250_000
_ROWS_AT_ONCE = 50_000
_maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


def empty_rows(rows: int, columns: int, folder: str | Path | None) -> np.ndarray:
    """An array of NaN. A long one maps a file in `folder`, which disappears with the array."""
    if folder is None or rows < _FEWEST_ROWS_ON_DISK:
        return np.full((rows, columns), np.nan)
    with tempfile.TemporaryFile(dir=folder) as file:
        # Writing makes a full disk an OSError here, rather than a crash when a row is stored.
        block = np.full((_ROWS_AT_ONCE, columns), np.nan)
        for first in range(0, rows, len(block)):
            file.write(block[: rows - first].data)
        file.flush()
        _maps.add(mapped := mmap.mmap(file.fileno(), 0))
    return np.frombuffer(mapped).reshape(rows, columns)


def release_pages() -> None:
    """Give back the memory behind those arrays. They are read from their files again on use."""
    if hasattr(mmap, "MADV_DONTNEED"):
        for mapped in list(_maps):
            mapped.madvise(mmap.MADV_DONTNEED)


def row_blocks(rows: int) -> Iterator[slice]:
    """Slices for a pass over long arrays that holds only a block of them in memory."""
    for first in range(0, rows, _ROWS_AT_ONCE):
        yield slice(first, min(first + _ROWS_AT_ONCE, rows))
        release_pages()
