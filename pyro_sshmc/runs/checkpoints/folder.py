"""A folder that holds a run's draws and state. docs/large-runs.md describes the format.

Draws are appended, and count only once a state file names them. Each batch has two state files, written in
turn, so the one before the last is always whole.
"""

import io
import json
import math
import os
import time
import warnings
import zlib
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from pyro_sshmc.runs.checkpoints import files
from pyro_sshmc.runs.checkpoints.progress import Progress, Recorded

FORMAT = 1
KIND = "pyro_sshmc checkpoint"
MANIFEST, LOCK = "run.json", "lock"
SECONDS_BETWEEN_SAVES = 1.0
TIME_SHARE = 0.02
"""Saves become rarer where the state would take more of the run than this. Draws cost the same anyway."""
BYTES_A_PART = 2**22
WRITERS = 4

Manifest = dict[str, Any]


class CheckpointError(ValueError):
    """A checkpoint cannot be used for this run. It has been left as it was."""


class _Mark(NamedTuple):
    """What a batch's latest state file says."""

    serial: int = 0
    iteration: int = 0
    kept: int = 0
    checksum: int = 0
    """The CRC-32 of the kept draws' bytes."""


def _checksum(manifest: Manifest) -> int:
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], interval: float | None) -> None:
        self._path, self._interval = Path(path).expanduser().absolute(), interval
        self.manifest: Manifest | None = None
        self._marks: list[_Mark] = []
        self._saver = ThreadPoolExecutor(1, "sshmc-save")
        self._saving: Future[None] | None = None
        self._pause = SECONDS_BETWEEN_SAVES
        self._finished = False

    def refuse(self, reason: str, remedy: str = "Give another path for a new run.") -> CheckpointError:
        return CheckpointError(f"Cannot use the checkpoint {self._path}: {reason}. It is untouched. {remedy}")

    def _read_manifest(self) -> Manifest | None:
        path = self._path
        if not path.exists():
            return None
        if path.is_dir() and {entry.name for entry in path.iterdir()} <= {LOCK, f"{MANIFEST}.tmp"}:
            return None
        try:
            manifest = json.loads((path / MANIFEST).read_bytes())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
            manifest = None
        if not isinstance(manifest, dict) or manifest.get("kind") != KIND:
            raise self.refuse(
                f"the path holds something else, with no readable {MANIFEST} of pyro_sshmc",
                "Name a checkpoint's folder, an empty one, or one that does not exist yet.",
            )
        version = manifest.get("format")
        if isinstance(version, int) and version > FORMAT:
            raise self.refuse(
                f"it has the newer format {version}, and this release reads format {FORMAT}",
                "Upgrade pyro_sshmc.",
            )
        if manifest.get("checksum") != _checksum(manifest):
            raise self.refuse(f"its {MANIFEST} is damaged or has been edited")
        return manifest

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system releases the lock when its holder dies, however that happens."""
        import filelock

        self._read_manifest()  # Leave no lock in a folder that is not ours.
        self._path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self._path / LOCK, timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise self.refuse(
                "another live run is writing it", "Wait for that run, stop it, or give another path."
            ) from None
        try:
            self.manifest = self._read_manifest()
            with self._saver:
                yield
        finally:
            lock.release()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint {self._path}: {error.strerror or error}. What was saved "
                "before is kept. Make room or mend the cause, and the same call goes on from there.",
            ) from error

    def open(self, record: Recorded, dtype: torch.dtype, identity: Manifest) -> None:
        """Fill the record from the folder, or begin a new checkpoint."""
        if self.manifest is None:
            manifest = {
                "kind": KIND,
                "format": FORMAT,
                "dtype": torch.empty(0, dtype=dtype, device="cpu").numpy().dtype.str,
                "sites": [[name, list(shape)] for name, shape in record.layout.shapes.items()],
                "statistics": record.statistics,
                **identity,
            }
            manifest["checksum"] = _checksum(manifest)
            with self._writing():
                files.replace(self._path / MANIFEST, json.dumps(manifest, indent=1).encode() + b"\n")
            self.manifest = manifest
        # A later release may order the sites otherwise, or have other statistics.
        stored = [(name, math.prod(shape)) for name, shape in self.manifest["sites"]]
        stored += [((name,), 1) for name in self.manifest["statistics"]]
        own = [
            *zip(record.layout.names, record.layout.sizes, strict=True),
            *(((n,), 1) for n in record.statistics),
        ]
        self._reading, self._storing = _positions(own, stored), _positions(stored, own)
        self._dtype = np.dtype(self.manifest["dtype"])
        self._marks = [self._load(record, number) for number in range(len(record.progress))]
        self._warm = [self._load_warmup(record, number) for number in range(len(record.progress))]
        """How many transitions of each batch's warm-up are in its file."""
        reached = (min(mark.iteration, len(record.warmup_rows(0))) for mark in self._marks)
        if any(count < wanted for count, wanted in zip(self._warm, reached, strict=True)):
            warnings.warn(
                f"The checkpoint {self._path} was written without save_warmup, so the transitions of warm-up "
                "that it has passed are NaN.",
                stacklevel=2,
            )
        self._latest = time.perf_counter()

    def _load_warmup(self, record: Recorded, batch: int) -> int:
        rows, path = record.warmup_rows(batch), self._path / f"warmup-{batch}.bin"
        if not len(rows) or not path.exists():
            return 0
        count = min(len(rows), self._marks[batch].iteration, path.stat().st_size // self._row_size(rows))
        shape = (count, rows.shape[1], len(self._storing))
        table = np.fromfile(path, self._dtype, math.prod(shape)).reshape(shape)
        rows[:count] = torch.from_numpy(_columns(table, self._reading, self._dtype.newbyteorder("=")))
        return count

    def _append_warmup(self, batch: int, rows: torch.Tensor, progress: Progress) -> None:
        stop = len(rows) if progress.kept else min(len(rows), progress.iteration)
        first = self._warm[batch] if self._warm[batch] <= stop else 0  # The chains may have begun again.
        if first < stop:
            content = _columns(rows[first:stop].cpu().numpy(), self._storing, self._dtype)
            files.append(self._path / f"warmup-{batch}.bin", first * self._row_size(rows), [content])
            self._warm[batch] = stop

    def note(self, name: str, value: Any = None) -> Any:
        """Read a small file of JSON that a migration keeps, or write it."""
        path = self._path / f"{name}.json"
        if value is not None:
            with self._writing():
                files.replace(path, json.dumps(value).encode())
        return json.loads(path.read_bytes()) if path.exists() else None

    def _state_file(self, batch: int, serial: int) -> Path:
        return self._path / f"state-{batch}-{'ba'[serial % 2]}.npz"

    def _load(self, record: Recorded, batch: int) -> _Mark:
        paths = [path for serial in (1, 2) if (path := self._state_file(batch, serial)).exists()]
        saves = [save for save in map(_read_state, paths) if save is not None]
        torn = len(saves) < len(paths)
        mark = _Mark()
        for candidate, state in sorted(saves, key=lambda save: save[0], reverse=True):
            if self._read_draws(record, batch, candidate):
                mark = candidate
                record.progress[batch] = Progress(mark.iteration, mark.kept, state, from_disk=True)
                break
            torn = True
        else:
            # Before the first save there was only the start.
            if self._state_file(batch, 2) in paths:
                raise self.refuse(
                    f"neither of the last two saves in draws-{batch}.bin and its states is whole"
                )
        if torn:
            warnings.warn(
                f"A save in the checkpoint {self._path} is torn. The run goes on from the last whole one, "
                f"at transition {mark.iteration}.",
                stacklevel=2,
            )
        return mark

    def _read_draws(self, record: Recorded, batch: int, mark: _Mark) -> bool:
        rows, checksum = record.rows(batch), 0
        shape, size = (rows.shape[1], len(self._storing)), self._row_size(rows)
        step = max(1, BYTES_A_PART // size)
        with suppress(FileNotFoundError), (self._path / f"draws-{batch}.bin").open("rb") as file:
            for first in range(0, mark.kept, step):
                count = min(step, mark.kept - first)
                content = bytearray(file.read(count * size))  # Torch takes only what it could write to.
                if len(content) < count * size:
                    return False
                checksum = zlib.crc32(content, checksum)
                wanted = rows[first : first + count]
                table = np.frombuffer(content, self._dtype).reshape(count, *shape)[: len(wanted)]
                wanted.copy_(torch.from_numpy(_columns(table, self._reading, self._dtype.newbyteorder("="))))
            return checksum == mark.checksum
        return mark.kept == 0

    def save_if_due(self, record: Recorded) -> None:
        """The run goes on during a save. It waits for the one before only to keep the user's interval."""
        pause = self._pause if self._interval is None else self._interval
        due = time.perf_counter() >= self._latest + pause
        if self._saving is not None:
            if not self._saving.done() and not (due and self._interval is not None):
                return
            self._saving.result()
        if due:
            self._latest = time.perf_counter()
            self._saving = self._saver.submit(self._save, record, list(record.progress))

    def _row_size(self, rows: torch.Tensor) -> int:
        return rows.shape[1] * len(self._storing) * self._dtype.itemsize

    def finish(self, record: Recorded) -> None:
        """Make the last save, which repeats any that failed. However it ends, the record may then change."""
        try:
            self._saver.submit(self._save, record, list(record.progress)).result()
        finally:
            self._finished = True

    def _save(self, record: Recorded, reached: list[Progress]) -> None:
        """Batches are written side by side, so that their waits for the disk overlap."""
        with self._writing(), ThreadPoolExecutor(WRITERS, "sshmc-write") as pool:
            writes = [
                pool.submit(self._write, batch, record, progress)
                for batch, progress in enumerate(reached)
                if progress.state and not progress.from_disk and progress[:2] != self._marks[batch][1:3]
            ]
            self._pause = max(SECONDS_BETWEEN_SAVES, sum(write.result() for write in writes) / TIME_SHARE)

    def _append(self, batch: int, rows: torch.Tensor, kept: int) -> int:
        """Bring the batch's file to that many draws, and return their CRC-32."""
        first, checksum, size = self._marks[batch].kept, self._marks[batch].checksum, self._row_size(rows)

        def parts() -> Iterator[np.ndarray]:
            nonlocal checksum
            for part in rows[first:kept].split(max(1, BYTES_A_PART // size)):
                content = _columns(part.cpu().numpy(), self._storing, self._dtype)
                checksum = zlib.crc32(content.data, checksum)
                yield content

        if kept > first:
            files.append(self._path / f"draws-{batch}.bin", first * size, parts())
        return checksum

    def _write(self, batch: int, record: Recorded, progress: Progress) -> float:
        """Return the CPU seconds that the state took."""
        assert progress.state is not None
        self._append_warmup(batch, record.warmup_rows(batch), progress)
        checksum = self._append(batch, record.rows(batch), progress.kept)
        began = time.thread_time()
        if not self._finished:  # After a further Ctrl-C, the rows may have changed while they were read.
            mark = _Mark(self._marks[batch].serial + 1, progress.iteration, progress.kept, checksum)
            arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in progress.state.items()}
            buffer = io.BytesIO()
            np.savez(buffer, mark=np.array(mark, np.int64), **arrays)
            files.replace(self._state_file(batch, mark.serial), buffer.getvalue())
            self._marks[batch] = mark
        return time.thread_time() - began


def _positions(wanted: list[tuple[Any, int]], held: list[tuple[Any, int]]) -> np.ndarray:
    """For each wanted column, its place among those held, or −1. Both list names with their widths."""
    ends = np.cumsum([width for _, width in held])
    places = {name: np.arange(end - width, end) for (name, width), end in zip(held, ends, strict=True)}
    return np.concatenate([places.get(name, np.full(width, -1)) for name, width in wanted])


def _columns(table: np.ndarray, positions: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if np.array_equal(positions, np.arange(table.shape[-1])):
        return np.ascontiguousarray(table, dtype)
    return np.ascontiguousarray(np.where(positions < 0, np.nan, table[..., positions]), dtype)


def _read_state(path: Path) -> tuple[_Mark, dict[str, torch.Tensor]] | None:
    """``None`` for a torn file: a zip archive has a checksum for each member."""
    content = path.read_bytes()
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            state = {name: torch.from_numpy(archive[name]) for name in archive.files}
        return _Mark(*state.pop("mark").tolist()), state
    except Exception:  # Damage shows as any of a dozen types, from zipfile, zlib and NumPy.
        return None
