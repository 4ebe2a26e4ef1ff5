"""Turning solved pages into an output file and its record."""

import errno
import os
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ddir_torch.atomic import atomic_write
from ddir_torch.batch.discovery import Job
from ddir_torch.batch.display import Display
from ddir_torch.batch.ledger import Ledger, input_stamp, stamp
from ddir_torch.batch.memory import free_host_memory, is_out_of_memory
from ddir_torch.batch.report import FAILED, REPORT_VERSION, Record, combine, outcome
from ddir_torch.batch.spool import Spool
from ddir_torch.batch.task import Solution, Source, Task
from ddir_torch.io import images, plain

_OUTCOME_FIELDS = (
    "iterations",
    "noise_std",
    "delta",
    "residual_norm",
    "masked",
    "tiles",
    "seconds",
)
_PAGES_IN_MEMORY = 3  # one being read, and one before and after solving


@dataclass
class Output:
    """An output in the making."""

    job: Job
    source: Source
    input_stamp: dict[str, Any] | None
    spool: Spool | None
    missing: set[int] = field(default_factory=set)
    failed: bool = False

    @property
    def page_work(self) -> int:
        return self.source.output.height * self.source.output.width * self.source.output.colours

    @property
    def plotted_page(self) -> int:
        return self.source.output.page_count // 2


@dataclass
class Outputs:
    ledger: Ledger
    display: Display
    settings: dict[str, Any]
    device: str
    rank: int
    overwrite: bool
    plot: bool
    records: dict[Job, Record] = field(default_factory=dict)
    _release: str = field(default_factory=lambda: version("ddir-torch"))

    def begin(self, job: Job, task: Task) -> Output:
        """Check all that can be checked before the work, and see which pages are done."""
        if job.input.exists() and not job.input.is_file():
            raise ValueError("is neither a regular file nor a folder that may be read")
        read_at, source = input_stamp(job.input), task.open(job.input)
        header = source.output
        images.check_writable(job.output, header)
        self._check_may_write(job)
        page_bytes = header.height * header.width * header.samples * header.dtype.itemsize
        if page_bytes > 2**26 and _PAGES_IN_MEMORY * page_bytes > free_host_memory():
            raise ValueError(f"its pages of {page_bytes / 1e9:.1f} GB do not fit the free memory")
        output = Output(job, source, read_at, None, set(range(header.page_count)))
        if header.page_count > 1:
            origin = [job.input.name, read_at, self.settings, self.plot]
            spool = output.spool = Spool(self.ledger.work, self.ledger.output_name(job), origin)
            # One page is always solved, so that the notes, the plot and the write all follow.
            done = {index for index in output.missing if spool.has(index)} - {output.plotted_page}
            output.missing -= done
            if done:
                self.display.say(f"{job.name}: {len(done)} of {header.page_count} pages are done")
        return output

    def add(
        self, output: Output, index: int, solution: Solution, before: np.ndarray | None
    ) -> None:
        """Keep a page, and write the output if it was the last. `before` asks for the plot."""
        try:
            if before is not None:
                from ddir_torch.batch import plot  # matplotlib is slow to import

                title = plain(output.job.name) + (f", page {index + 1}" if output.spool else "")
                figure = plot.comparison(title, before, solution.pixels, solution.residuals)
                plot.save(figure, output.job.plot)
            if output.spool:
                output.spool.add(index, solution.pixels, solution.record)
            output.missing.remove(index)
            if not output.missing:
                self._write(output, solution)
        except OSError as error:
            if is_disk_full(error):
                raise
            raise ValueError(
                f"cannot write {output.job.output}: {error.strerror or error}"
            ) from error

    def fail(self, job: Job, error: Exception) -> None:
        record = self._record(job, input_stamp(job.input)) | {
            "status": FAILED,
            "error": _cause(error),
        }
        if self._is_ours(job):  # an earlier result stays, and stays ours to replace
            record["output_stamp"] = stamp(job.output)
        self.ledger.append(record)
        self._announce(job, record)

    def _write(self, output: Output, last: Solution) -> None:
        job, source, spool = output.job, output.source, output.spool
        count = source.output.page_count
        pages = spool.records(count) if spool else [last.record]
        record = self._record(job, output.input_stamp) | combine(pages)
        record |= {"pages": pages, "notes": list(source.notes), "geometry": source.geometry or None}
        if self.plot:
            record["plot"] = record["output"].removesuffix(job.output.name) + job.plot.name
        if record["masked"]:
            record["notes"].append(f"masked {record['masked']} unusable sample(s)")
        if record["tiles"] > 1:
            record["notes"].append(f"solved in {record['tiles']} tiles")

        def vouch_for(finished: Path) -> None:
            self._check_may_write(job)
            record["output_stamp"] = stamp(finished)
            self.ledger.append(record)

        with atomic_write(job.output, before_rename=vouch_for) as file:
            pixels = spool.pages(count) if spool else iter([last.pixels])
            images.write_pages(file, job.output, source.output, pixels)
        if spool:
            spool.clear()
        self._announce(job, record)

    def _is_ours(self, job: Job) -> bool:
        """Whether the file at the output is our untouched result for this same input."""
        record = self.ledger.record_of(job)
        if record is None or record["output_stamp"] != stamp(job.output):
            return False
        return record["input"] == str(job.input) or record["input_stamp"] == input_stamp(job.input)

    def _check_may_write(self, job: Job) -> None:
        if job.output.is_dir():
            raise ValueError(f"its output {job.output} is a folder")
        if os.path.lexists(job.output) and not (self.overwrite or self._is_ours(job)):
            raise ValueError(f"{job.output} already exists; add --overwrite to replace it")

    def _record(self, job: Job, read_at: dict[str, Any] | None) -> Record:
        return {
            "version": REPORT_VERSION,
            "name": job.name,
            "status": None,
            "converged": False,
            "error": None,
            **dict.fromkeys(_OUTCOME_FIELDS),
            "notes": [],
            "geometry": None,
            "input": str(job.input),
            "output": self.ledger.output_name(job),
            "plot": None,
            "input_stamp": read_at,
            "output_stamp": None,
            "settings": self.settings,
            "device": self.device,
            "rank": self.rank,
            "release": self._release,
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
            "pages": [],
        }

    def _announce(self, job: Job, record: Record) -> None:
        self.records[job] = record
        for line in (*record["notes"], outcome(record)):
            self.display.say(f"{job.name}: {line}")


def is_disk_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def _cause(error: Exception) -> str:
    if is_out_of_memory(error):
        return "out of memory, even when solved alone; use a device with more"
    if isinstance(error, OSError) and error.errno:
        return f"cannot be read: {os.strerror(error.errno)}"
    text = " ".join(str(error).split())
    return text if isinstance(error, ValueError) else f"{type(error).__name__}: {text}"
