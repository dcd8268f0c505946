"""Writes that are on the disk when they return."""

import errno
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np


def _sync_folder(folder: Path) -> None:
    """A rename, like a new file's name, lasts only once its folder is on the disk. Windows cannot open a folder."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (
                errno.EINVAL,
                errno.ENOTSUP,
            ):  # Some network file systems have no such sync.
                raise
        finally:
            os.close(descriptor)


def replace(path: Path, content: bytes) -> None:
    """A crash leaves either the old file or the new."""
    temporary = path.with_name(f"{path.name}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
        _sync_folder(path.parent)
    finally:
        temporary.unlink(missing_ok=True)


def append(path: Path, start: int, parts: Iterable[np.ndarray]) -> None:
    """Cut the file to ``start`` bytes, and add the bytes of the contiguous arrays."""
    with path.open("ab") as file:
        file.truncate(start)
        for part in parts:
            file.write(part.reshape(-1).view(np.uint8).data)
        file.flush()
        os.fsync(file.fileno())
