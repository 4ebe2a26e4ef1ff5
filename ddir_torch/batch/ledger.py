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

from ddir_torch.batch.discovery import Job
from ddir_torch.batch.report import FAILED, REPORT_VERSION, Record
from ddir_torch.io.atomic import atomic_write


def stamp(path: Path) -> dict[str, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return {"bytes": status.st_size, "modified_ns": status.st_mtime_ns}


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
            and record["input_stamp"] == stamp(job.input)
            and record["settings"] == settings
            and (not plot or (record["plot"] is not None and job.plot.exists()))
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
        latest: dict[tuple[str, str], Record] = {}
        self._record_of_file = {}
        for record in (record for path in (self.report, *journals) for record in _read(path)):
            output, key = record["output"], (record["output"], record["input"])
            present = stamp(self.report.parent / output)
            if present and present == record["output_stamp"]:
                if replaced := self._record_of_file.get(output):
                    latest.pop((output, replaced["input"]), None)
                self._record_of_file[output] = latest[key] = record
            elif record["status"] == FAILED or (
                key not in latest or latest[key] is not self._record_of_file.get(output)
            ):
                latest[key] = record
        if journals:
            with atomic_write(self.report) as file:
                file.writelines(_line(latest[key]) for key in sorted(latest))
            for journal in journals:
                journal.unlink()


def _line(record: Record) -> bytes:
    return json.dumps(record).encode() + b"\n"


def _read(path: Path) -> Iterator[Record]:
    with suppress(FileNotFoundError), path.open("rb") as file:
        for line in file:
            try:
                record = json.loads(line)
            except ValueError:
                continue  # cut short by a kill, before its output appeared
            version = record.get("version") if isinstance(record, dict) else None
            if version != REPORT_VERSION:
                raise ValueError(
                    f"{path} has a record of version {version}, and this release reads version "
                    f"{REPORT_VERSION}; upgrade ddir-torch or choose another output"
                )
            yield record
