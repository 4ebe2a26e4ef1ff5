"""The memory of an output folder: which results in it are ours, and what they were made from.

Each rank appends records to a journal of its own, and the journals are merged into the report at
the end of a run, or at the start of the next. A record is written just before its output is
renamed into place and holds that file's size and time. So after a kill at any moment, a file is
either vouched for by a record or is not ours.
"""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ddir_torch.atomic import atomic_write
from ddir_torch.batch.discovery import Job
from ddir_torch.batch.results.report import FAILED, Record, read_report
from ddir_torch.batch.settings import digest
from ddir_torch.io.instruments import is_zarr

_SAMPLE_BYTES = 2**16


def stamp(path: Path) -> dict[str, int] | None:
    try:
        statuses = [file.stat() for file in (_files_in(path) if is_zarr(path) else [path])]
    except OSError:
        return None
    size, time = sum(s.st_size for s in statuses), max(s.st_mtime_ns for s in statuses)
    return {"bytes": size, "modified_ns": time}


def input_stamp(path: Path) -> dict[str, Any] | None:
    """With a digest of the start, middle and end, as a camera's files can share size and time."""
    if is_zarr(path):
        return stamp(path)
    if path.is_dir():  # one input made of many files
        stamps = {file.name: stamp(file) for file in _files_in(path)}
        return {"bytes": size_of(path), "digest": digest(json.dumps(stamps).encode())}
    if not path.is_file() or (found := stamp(path)) is None:
        return None
    content = b""
    with suppress(OSError), path.open("rb") as file:
        for share in (0, 0.5, 1):
            file.seek(int(share * max(0, found["bytes"] - _SAMPLE_BYTES)))
            content += file.read(_SAMPLE_BYTES)
    return {**found, "digest": digest(content)}


def size_of(path: Path) -> int:
    files = _files_in(path) if path.is_dir() else [path]
    return sum((stamp(file) or {}).get("bytes", 0) for file in files)


def _files_in(folder: Path) -> list[Path]:
    return [
        path
        for path in sorted(folder.glob("**/*" if is_zarr(folder) else "[!.]*"))
        if path.is_file()
    ]


class Ledger:
    def __init__(self, report: Path) -> None:
        self.report = report
        self.work = report.with_name(f".{report.stem}.work")
        self._record_of_file: dict[str, Record] = {}

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of this output. The lock ends with the process."""
        self.work.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.work / "lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise ValueError(
                f"another run is writing to {self.report.parent}; wait, or choose another output"
            ) from None
        try:
            yield
        finally:
            lock.release()
            if {path.name for path in self.work.iterdir()} <= {"lock"}:
                shutil.rmtree(self.work, ignore_errors=True)

    def output_name(self, job: Job) -> str:
        return job.output.relative_to(self.report.parent).as_posix()

    def record_of(self, job: Job) -> Record | None:
        """The record of the file that was at this job's output when we last merged."""
        return self._record_of_file.get(self.output_name(job))

    def is_up_to_date(self, job: Job, settings: dict[str, Any], plot: bool) -> bool:
        record = self.record_of(job)
        return (
            record is not None
            and record["status"] != FAILED
            # By name, not path: the inputs may have moved, or be mounted elsewhere.
            and Path(record["input"]).name == job.input.name
            and record["input_stamp"] == input_stamp(job.input)
            and record["settings"] == settings
            and (not plot or (record["plot"] is not None and job.plot.exists()))
            and all(
                record[name] == str(path) and path.exists()
                for name, path in job.saved.items()
                if path
            )
        )

    def append(self, record: Record) -> None:
        with (self.work / f"journal-{record['rank']}.jsonl").open("ab") as file:
            # The leading line end sets this record apart from one that a full disk cut short.
            file.write(b"\n" + _line(record))
            file.flush()
            os.fsync(file.fileno())

    def merge(self) -> None:
        """Fold the journals into the report. No rank may be writing."""
        journals = sorted(self.work.glob("journal-*.jsonl"))
        records = [record for path in (self.report, *journals) for record in read_report(path)]
        self._record_of_file = {
            record["output"]: record
            for record in records
            if record["output_stamp"]
            and record["output_stamp"] == stamp(self.report.parent / record["output"])
        }
        # A file's own record replaces those of the results that were there before it.
        others = [
            r for r in records if r["status"] == FAILED or r["output"] not in self._record_of_file
        ]
        latest = {(r["output"], r["input"]): r for r in (*others, *self._record_of_file.values())}
        if journals:
            with atomic_write(self.report) as file:
                file.writelines(_line(latest[key]) for key in sorted(latest))
            for journal in journals:
                journal.unlink()


def _line(record: Record) -> bytes:
    return json.dumps(record).encode() + b"\n"
