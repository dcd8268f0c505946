"""The folder of compiled models, which processes may share.

Loading a torn library can crash, so a file's name holds its key and the digest of its content. The file itself
stays as the linker wrote it, as macOS's signature requires, and one rename publishes both.
"""

import hashlib
import math
import os
import re
import shutil
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

DEFAULT_MEGABYTES = 500
ABANDONED_AFTER = 24 * 3600
"""Seconds after which a build's folder must be that of a killed process."""

# The user may name a folder that holds other things, and only these are ours to delete.
_LIBRARY = re.compile(r"[0-9a-f]{40}(-[0-9a-f]{16})?\.(so|dylib|dll)")
_BUILD = "pyro_sshmc-build-"


def cache_directory() -> Path:
    if chosen := os.environ.get("PYRO_SSHMC_CACHE"):
        return Path(chosen).expanduser().absolute()
    usual = {"win32": os.environ.get("LOCALAPPDATA"), "darwin": "~/Library/Caches"}.get(sys.platform)
    parent = os.environ.get("XDG_CACHE_HOME") or usual or "~/.cache"
    return Path(os.path.expanduser(parent)).absolute() / "pyro_sshmc"


def _largest_bytes() -> float:
    text = os.environ.get("PYRO_SSHMC_CACHE_MB", "").strip() or DEFAULT_MEGABYTES
    try:
        megabytes = float(text)
    except ValueError:
        megabytes = math.nan
    if not megabytes >= 0:
        warnings.warn(
            f"PYRO_SSHMC_CACHE_MB is {text!r}, so SSHMC keeps to {DEFAULT_MEGABYTES} MB. Set it to a number of "
            "megabytes, such as 2000.",
            stacklevel=2,
        )
        megabytes = DEFAULT_MEGABYTES
    return megabytes * 1e6


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def build_folder(parent: Path | None) -> tempfile.TemporaryDirectory[str]:
    # Windows cannot delete a library that is loaded.
    return tempfile.TemporaryDirectory(prefix=_BUILD, dir=parent, ignore_cleanup_errors=True)


class Cache:
    def __init__(self) -> None:
        self.folder = cache_directory()

    def find(self, key: str) -> Path | None:
        """A whole library of this key, which now counts as just used."""
        with suppress(OSError):  # Another process may prune meanwhile.
            for path in self.folder.glob(f"{key}-*"):
                if not _LIBRARY.fullmatch(path.name):
                    continue
                if path.stem == f"{key}-{_digest(path)}":
                    with suppress(OSError):  # A cache that is only readable still serves.
                        os.utime(path)
                    return path
                warnings.warn(
                    f"The compiled model {path} is corrupt, so SSHMC compiles it again.", stacklevel=2
                )
                path.unlink()
        return None

    def workshop(self) -> tempfile.TemporaryDirectory[str]:
        """A folder to build in, from which a rename can reach the cache."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return build_folder(self.folder)

    def add(self, key: str, library: Path) -> Path:
        path = self.folder / f"{key}-{_digest(library)}{library.suffix}"
        try:
            library.replace(path)
        except PermissionError:  # On Windows, another process has just built and loaded the same.
            if not path.exists() or _digest(path) != _digest(library):
                raise
        return path

    def prune(self, keep: Path) -> None:
        """Delete the least recently used models that pass the size, and what killed builds have left."""
        libraries = []
        for path in self.folder.iterdir():
            with suppress(OSError):
                status = path.stat()
                if _LIBRARY.fullmatch(path.name):
                    libraries.append((path == keep, status.st_mtime_ns, status.st_size, path))
                elif path.name.startswith(_BUILD) and time.time() - status.st_mtime > ABANDONED_AFTER:
                    shutil.rmtree(path)
        excess = sum(size for _, _, size, _ in libraries) - _largest_bytes()
        for kept, _, size, path in sorted(libraries):
            if excess > 0 and not kept:
                with suppress(PermissionError):  # On Windows, it is in use.
                    path.unlink(missing_ok=True)
                    excess -= size
