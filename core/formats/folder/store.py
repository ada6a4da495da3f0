"""The measurement folder: reading it at any moment, and writing it so that no stored sweep is ever lost."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from filelock import FileLock, Timeout

from dmacal.core.base.arrays import Complex
from dmacal.core.base.errors import DmacalError, InputError
from dmacal.core.base.files import PathLike, aside_name, move, require_writable, sync_folder
from dmacal.core.data.measurements import Measurements
from dmacal.core.formats.folder.manifest import (
    MANIFEST,
    SEGMENT_GLOB,
    Manifest,
    Segment,
    manifest_for,
    read_manifest,
    write_manifest,
)
from dmacal.core.formats.folder.segments import SegmentWriter, from_batches, read_segment, schema_of, to_batch
from dmacal.core.model.probes import geometry_fault

_LOCK = ".lock"
_GLANCE_S = 0.3  # `being_written` holds the lock for a moment
_SEGMENT_BYTES = 32 << 20  # a segment is read whole, so this bounds the memory that a resume needs
_BATCH_BYTES = 4 << 20


class NoSweepsError(InputError):
    """The folder is sound, but its first sweep is still to come."""


def read_folder(path: PathLike) -> Measurements:
    """Every stored sweep of a measurement folder, also while it grows; then `complete` is false."""
    folder = Path(path)
    manifest = read_manifest(folder)
    batches: list[pa.RecordBatch] = []
    for segment in manifest.segments:
        whole = _whole_batches(folder, manifest, segment)
        rows = sum(map(len, whole))
        if segment.rows is not None and rows < segment.rows:
            remedy = ", or run `dmacal acquire` again to measure what is missing" if manifest.plan else ""
            raise InputError(
                f"{folder / segment.file} is missing, truncated or damaged: {rows} of its {segment.rows} sweeps can be "
                f"read. Copy it again{remedy}."
            )
        batches += whole
    if not batches:
        raise NoSweepsError(f"{folder} holds no sweeps yet. Run `dmacal acquire` again to measure them.")
    data = from_batches(batches, manifest, str(path))
    if geometry_fault(data, data.positions) or data.t_position.max(initial=-1) >= data.positions:
        raise InputError(f"{folder / MANIFEST} is damaged: its positions do not match the sweeps'. Copy it again.")
    return _in_plan_order(data) if manifest.plan and (np.diff(data.sweeps) < 0).any() else data


def write_folder(data: Measurements, path: PathLike, *, force: bool = False) -> Path | None:
    """Store a measurement set as a folder. With `force`, one that is there is set aside, and its new name returned."""
    folder = require_folder(path, force=force)
    aside = set_aside(folder)
    rows = len(data.configs)
    step = max(1, _BATCH_BYTES * rows // max(1, data.r.nbytes + data.t.nbytes))
    with locked(folder):
        require_folder(path, force=False)
        writer = FolderWriter(folder, manifest_for(data))
        try:
            for start in range(0, rows, step):
                writer.append(data.select(np.arange(rows) // step == start // step))
            writer.finish(complete=data.complete)
        finally:
            writer.close()
    return aside


def holds_measurements(folder: Path) -> bool:
    return (folder / MANIFEST).exists() or any(folder.glob(SEGMENT_GLOB))


def require_folder(path: PathLike, *, force: bool) -> Path:
    """Refuse an output folder that holds measurements or cannot be written. Other files in it do not matter."""
    folder = Path(path)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder to write.")
    require_writable(folder / MANIFEST, force=True)
    if holds_measurements(folder) and not force:
        raise InputError(
            f"{folder} holds measurements already. Choose another folder, or pass --force to set it aside."
        )
    return folder


def set_aside(folder: Path) -> Path | None:
    """Rename a folder that holds measurements to NAME.old1, NAME.old2, ..., and return that."""
    if not holds_measurements(folder):
        return None
    if not any(folder.glob(SEGMENT_GLOB)):
        read_manifest(folder)  # another program's folder is not ours to move
    real = folder.resolve()
    if Path.cwd().is_relative_to(real):
        raise InputError(f"--force would rename {real}, but you are working in it. Choose another folder.")
    aside = aside_name(real)
    with locked(folder):  # refuses while it is being written; Windows cannot rename it with the lock held
        pass
    move(real, aside)
    real.mkdir()
    sync_folder(real.parent)
    return aside


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's one writer. The system holds the lock, so it ends with the process, however that ends."""
    folder.mkdir(parents=True, exist_ok=True)
    sync_folder(folder.absolute().parent)
    lock = FileLock(folder / _LOCK, thread_local=False)
    try:
        lock.acquire(timeout=_GLANCE_S)
    except Timeout:
        raise InputError(
            f"Another process is writing to {folder}. Wait for it or stop it, or choose another folder."
        ) from None
    try:
        yield
    finally:
        lock.release()


def being_written(folder: Path) -> bool:
    """Whether a process has the folder `locked` now."""
    try:
        if (folder / _LOCK).exists():
            with FileLock(folder / _LOCK, timeout=0):
                return False
    except Timeout:
        return True
    except OSError:  # a folder that we may only read
        return False
    return False


class FolderWriter:
    """Adds sweeps to a new folder, or to an old one after `recover`. Use it while the folder is `locked`."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self._schema = schema_of(manifest)
        self._segment: SegmentWriter | None = None

    def recover(self) -> Iterator[Measurements]:
        """The sweeps that are there, a segment at a time. The manifest comes to count exactly these."""
        for segment in self.manifest.segments:
            whole = _whole_batches(self.folder, self.manifest, segment)
            if whole and segment.rows is None:  # its writer may have died between writing and syncing
                with (self.folder / segment.file).open("ab") as file:
                    os.fsync(file.fileno())
            segment.rows = sum(map(len, whole))
            if whole:
                yield from_batches(whole, self.manifest, str(self.folder))

    def append(self, data: Measurements, reverse: Complex | None = None) -> None:
        """Return once these sweeps are on the disk."""
        try:
            if self._segment is None or self._segment.bytes > _SEGMENT_BYTES:
                self._segment = self._next_segment()
            self._segment.write(to_batch(data, self._schema, reverse))
        except OSError as error:
            raise DmacalError(f"Cannot write to {self.folder}: {error.strerror or error}.") from error

    def finish(self, *, complete: bool = True) -> None:
        """Record how many sweeps the folder has, and whether they are all."""
        self._seal()
        self.manifest.complete = complete
        write_manifest(self.manifest, self.folder)

    def mark_unfinished(self) -> None:
        """Record that more sweeps are to come. The open segment stays open."""
        self.manifest.complete = False
        write_manifest(self.manifest, self.folder)

    def close(self) -> None:
        """Leave the folder as it is. What is stored counts even if the manifest cannot be written any more."""
        if self._segment is not None:
            with suppress(DmacalError):
                self.finish(complete=False)

    def _seal(self) -> None:
        if self._segment is not None:
            self._segment.close()
            self.manifest.segments[-1].rows = self._segment.rows
            self._segment = None

    def _next_segment(self) -> SegmentWriter:
        self._seal()
        names = (f"sweeps-{number:05d}.arrows" for number in itertools.count(len(self.manifest.segments) + 1))
        listed = {segment.file for segment in self.manifest.segments}
        name = next(name for name in names if name not in listed and not (self.folder / name).exists())
        self.manifest.segments.append(Segment(file=name))
        self.mark_unfinished()  # the manifest names a segment before it exists, so none is ever an orphan
        return SegmentWriter(self.folder / name, self._schema)


def _whole_batches(folder: Path, manifest: Manifest, segment: Segment) -> list[pa.RecordBatch]:
    """A segment's sound batches, but none past the manifest's count: those were measured again."""
    batches: list[pa.RecordBatch] = []
    rows = 0
    for batch in read_segment(folder / segment.file, schema_of(manifest)):
        if segment.rows is not None and rows >= segment.rows:
            break
        batches.append(batch)
        rows += len(batch)
    return batches


def _in_plan_order(data: Measurements) -> Measurements:
    order = np.argsort(data.sweeps)
    t_row = np.argsort(order)[data.t_row]
    scans = np.argsort(t_row, kind="stable")
    return replace(
        data,
        configs=data.configs[order],
        r=data.r[order],
        roles=data.roles[order],
        sweeps=data.sweeps[order],
        time_s=None if data.time_s is None else data.time_s[order],
        t=data.t[scans],
        t_row=t_row[scans],
        t_position=data.t_position[scans],
    )
