"""Writes that are on the disk when they return."""

import errno
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

BLOCK = 2**12
"""A direct write's address, length and place in the file are multiples of this."""
BYTES_A_WRITE = 2**20


def replace(path: Path, content: bytes) -> None:
    """A crash leaves either the old file or the new."""
    temporary = path.with_name(f"{path.name}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def append(path: Path, start: int, parts: Iterable[np.ndarray]) -> None:
    """Cut the file to ``start`` bytes, and add the bytes of the contiguous arrays."""
    with path.open("ab") as file:
        file.truncate(start)
        for part in parts:
            content = part.reshape(-1).view(np.uint8)
            head = -start % BLOCK
            file.write(content[:head].data)
            file.flush()
            file.write(content[head + _append_blocks(path, content[head:]) :].data)
            start += len(content)
        file.flush()
        os.fsync(file.fileno())


def _append_blocks(path: Path, content: np.ndarray) -> int:
    """Add whole blocks as far as the system takes direct writes, and return the number of bytes.

    Filling the page cache with draws that are never read would be most of a checkpoint's cost.
    """
    written, whole = 0, len(content) - len(content) % BLOCK
    if not hasattr(os, "O_DIRECT") or whole < BYTES_A_WRITE:
        return 0
    room = np.empty(BYTES_A_WRITE + BLOCK, np.uint8)
    aligned = room[-room.ctypes.data % BLOCK :]
    try:
        with open(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_DIRECT), "wb", buffering=0) as file:
            while count := min(BYTES_A_WRITE, whole - written):
                aligned[:count] = content[written : written + count]
                written += file.write(aligned[:count].data)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
    return written
