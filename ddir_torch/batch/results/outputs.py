"""Turning solved pages into an output file and its record."""

import errno
import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ddir_torch.batch.discovery import Job
from ddir_torch.batch.display import Display
from ddir_torch.batch.memory import free_host_memory, is_out_of_memory
from ddir_torch.batch.results.layouts import Layout, Pages
from ddir_torch.batch.results.ledger import Ledger, input_stamp, stamp
from ddir_torch.batch.results.report import (
    FAILED,
    PLAN_FIELDS,
    REPORT_VERSION,
    Record,
    combine,
    counted,
    outcome,
    processing_of,
)
from ddir_torch.batch.results.spool import Spool
from ddir_torch.batch.task import Solution, Source, Task
from ddir_torch.io import images, plain
from ddir_torch.io.header import Header, VoxelSize
from ddir_torch.io.instruments import is_zarr
from ddir_torch.io.rounding import count_beyond, fits_type, range_of, to_pixels
from ddir_torch.io.saved_psf import save_psf
from ddir_torch.preparation.given_psf import stacked

_OUTCOME_FIELDS = (
    "iterations",
    "noise_std",
    "delta",
    "residual_norm",
    "masked",
    "clipped",
    "tiles",
    "seconds",
)
_PAGES_IN_MEMORY = 3  # one being read, and one before and after solving


@dataclass
class Output:
    """An output in the making."""

    job: Job
    source: Source
    layout: Layout
    input_stamp: dict[str, Any] | None
    spool: Spool
    missing: set[int]  # the parts that this rank has yet to solve
    failed: bool = False

    @functools.cached_property
    def psf_parts(self) -> list[int]:
        """Those whose PSFs are saved: the middle one of each channel."""
        return self.layout.shown_along(self.source.channel_axis) if self.job.psf else []

    @property
    def part_work(self) -> float:
        header = self.source.output
        return header.page_count * header.height * header.width * header.colours / self.layout.count


@dataclass
class Outputs:
    ledger: Ledger
    display: Display
    settings: dict[str, Any]
    device: str
    rank: int
    overwrite: bool
    plot: bool
    # The files that other ranks work on too, each with the cause of its failure here, if any.
    # They are written, or fail, once all ranks are done.
    shared: dict[Job, str | None] = field(default_factory=dict)
    records: dict[Job, Record] = field(default_factory=dict)
    _release: str = field(default_factory=lambda: version("ddir-torch"))

    def begin(self, job: Job, task: Task) -> Output:
        """Check all that can be checked before the work, and see which parts are done."""
        is_readable = job.input.is_file() or (
            os.access(job.input, os.R_OK | os.X_OK) and job.input.is_dir()
        )
        if job.input.exists() and not is_readable:
            raise ValueError("is neither a regular file nor a folder that may be read")
        read_at, source = input_stamp(job.input), task.open(job.input, job.scene)
        header = source.output
        images.check_writable(job.output, header)
        self._check_may_write(job)
        self._check_may_save(job)
        if job.support:
            images.check_writable(job.support, _support_header(header))
        page_bytes = header.height * header.width * header.samples * header.dtype.itemsize
        if page_bytes > 2**26 and _PAGES_IN_MEMORY * page_bytes > free_host_memory():
            raise ValueError(f"its pages of {page_bytes / 1e9:.1f} GB do not fit the free memory")
        layout = source.layout or Pages(header)
        origin = [job.input.name, read_at, self.settings, self.plot, *layout.origin]
        origin += ["support"] * bool(job.support)
        spool = Spool(self.ledger.work, self.ledger.output_name(job), origin, not layout.is_spooled)
        output = Output(job, source, layout, read_at, spool, set(range(layout.count)))
        # Some parts are always solved, so that the notes, the plot, the PSF and the write follow.
        done = set(filter(spool.has, output.missing)) - {layout.shown, *output.psf_parts}
        output.missing -= done
        if job not in self.shared or self.rank == 0:
            resumed = f"{len(done)} of {layout.count} {layout.part_name}s are done"
            for line in source.warnings + [resumed] * bool(done):
                self.display.say(f"{job.name}: {line}")
        return output

    def add(self, output: Output, part: int, solution: Solution, before: np.ndarray | None) -> None:
        """Keep a part, and write the output if it was the last. `before` asks for the plot."""
        job, layout = output.job, output.layout
        with _named_write_errors(job):
            if before is not None:
                from ddir_torch.batch.results import plot

                title = plain(job.name) + (f", {layout.part_name} {part + 1}" * (layout.count > 1))
                plot.save(plot.of_solution(title, before, solution), job.plot)
            arrays = {"pixels": solution.pixels}
            if part in output.psf_parts and solution.psf is not None:
                arrays |= {"psf": solution.psf, "voxel_size": np.array(solution.voxel_size, float)}
            if job.support:  # a part that was left as it is has none
                arrays["support"] = (
                    np.zeros((*solution.pixels.shape[:-1], 1), bool)
                    if solution.support is None
                    else solution.support
                )
            output.spool.add(part, arrays, solution.record)
            output.missing.remove(part)
        if not output.missing and job not in self.shared:
            self.finish(output)

    def finish(self, output: Output) -> None:
        """Write an output from its parts."""
        with _named_write_errors(output.job):
            self._write(output)
        output.spool.clear()

    def fail(self, job: Job, cause: str) -> None:
        if job in self.shared:
            self.shared[job] = cause
            return
        record = self._record(job, input_stamp(job.input)) | {"status": FAILED, "error": cause}
        if self._is_ours(job):  # an earlier result stays, and stays ours to replace
            record["output_stamp"] = stamp(job.output)
        self.ledger.append(record)
        self._announce(job, record)

    def _write(self, output: Output) -> None:
        job, source, layout, spool = output.job, output.source, output.layout, output.spool
        records = layout.records(spool)
        record = self._record(job, output.input_stamp) | combine(records)
        record |= {"pages": records, "geometry": source.geometry or None}
        header = _header_for(output)
        notes = record["notes"] = [*header.notes, *source.warnings, *source.notes, *record["notes"]]
        notes += images.not_carried(job.output, header)
        if self.plot:
            record["plot"] = record["output"].removesuffix(job.output.name) + job.plot.name
        if record["masked"]:
            notes.append(f"masked {record['masked']} unusable sample(s)")
        if record["faults"]:
            notes.append(f"allowed for {counted(record['faults'])}")
        if blank := sum(bool(one.get("blank")) for one in records):
            where = f" in {blank} of its {len(records)} problems" * (len(records) > 1)
            notes.append(f"no structure was found{where}: nothing stands out from the noise")
        if record["tiles"] > 1:
            notes.append(f"solved in {record['tiles']} tiles")
        if job.psf:
            _save_psfs(output, job.psf)
            if len(records) > len(output.psf_parts):
                notes.append("saved the PSF of the middle one of each channel's problems")
        if job.support:
            marks = _support_header(header)
            shares = (page[..., :1] for page in layout.pages(spool, "support"))
            images.write(job.support, marks, (np.uint8(255) * (share >= 0.5) for share in shares))

        def pixels() -> Iterator[np.ndarray]:
            for values in layout.pages(spool):
                record["clipped"] += count_beyond(values, *range_of(header))
                yield to_pixels(values, header)

        def vouch_for(finished: Path) -> None:
            self._check_may_write(job)
            if record["clipped"]:
                notes.append(
                    f"clipped {record['clipped']} value(s) to the range of {header.dtype}; "
                    "--dtype float32 and a .tif output keep them"
                )
            record["output_stamp"] = stamp(finished)
            self.ledger.append(record)

        header = replace(header, processing=processing_of(record))
        images.write(job.output, header, pixels(), before_rename=vouch_for)
        self._announce(job, record, "page" if isinstance(layout, Pages) else "volume")

    def _is_ours(self, job: Job) -> bool:
        """Whether the file at the output is our untouched result for this same input."""
        record = self.ledger.record_of(job)
        if record is None or record["output_stamp"] != stamp(job.output):
            return False
        return record["input"] == str(job.input) or record["input_stamp"] == input_stamp(job.input)

    def _check_may_write(self, job: Job) -> None:
        if job.output.is_dir() and not (
            job.output.suffix.lower() == ".zarr" and is_zarr(job.output)
        ):
            raise ValueError(f"its output {job.output} is a folder")
        if os.path.lexists(job.output) and not (self.overwrite or self._is_ours(job)):
            raise ValueError(f"{job.output} already exists; add --overwrite to replace it")

    def _check_may_save(self, job: Job) -> None:
        earlier = self.ledger.record_of(job) or {}
        for name, path in job.saved.items():
            if path and path.is_dir() and not is_zarr(path):
                raise ValueError(f"{path} is a folder")
            is_ours = earlier.get(name) == str(path)
            if path and os.path.lexists(path) and not (self.overwrite or is_ours):
                raise ValueError(f"{path} already exists; add --overwrite to replace it")

    def _record(self, job: Job, read_at: dict[str, Any] | None) -> Record:
        return {
            "version": REPORT_VERSION,
            "name": job.name,
            "status": None,
            "converged": False,
            "error": None,
            **dict.fromkeys((*PLAN_FIELDS, *_OUTCOME_FIELDS)),
            "estimates": {},
            "verified": False,
            "blank": False,
            "faults": {},
            "doubts": [],
            "notes": [],
            "geometry": None,
            "input": str(job.input),
            "output": self.ledger.output_name(job),
            "plot": None,
            **{name: path and str(path) for name, path in job.saved.items()},
            "input_stamp": read_at,
            "output_stamp": None,
            "settings": self.settings,
            "device": self.device,
            "rank": self.rank,
            "release": self._release,
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
            "pages": [],
        }

    def _announce(self, job: Job, record: Record, unit: str = "page") -> None:
        self.records[job] = record
        for line in (*record["notes"], outcome(record, unit)):
            self.display.say(f"{job.name}: {line}")


def _header_for(output: Output) -> Header:
    """The source's, as float32 if its integers would lose light and the format has floats."""
    header, pages = output.source.output, output.layout.pages(output.spool)
    if not output.source.may_widen or header.dtype.kind == "f":
        return header
    if not images.can_hold(output.job.output, header.as_float32()) or fits_type(pages, header):
        return header
    note = f"wrote float32, since the result does not fit {header.dtype}; --dtype same clips it"
    return replace(header.as_float32(), notes=(*header.notes, note))


def _support_header(result: Header) -> Header:
    """The result's axes and voxels, with 255 where the data shows structure in any colour."""
    names = "stack_shape", "stack_axes", "dpi", "voxel_size", "seconds_apart"
    kept = {name: getattr(result, name) for name in names}
    return Header(result.height, result.width, np.dtype(np.uint8), **kept)


def _save_psfs(output: Output, path: Path) -> None:
    """One for each channel, unless all are the same."""
    psfs = [output.spool.array(part, "psf") for part in output.psf_parts]
    is_shared = all(np.array_equal(psf, psfs[0]) for psf in psfs)
    sides = output.spool.array(output.psf_parts[0], "voxel_size").tolist()
    voxel_size = VoxelSize(*(side if side > 0 else None for side in sides))
    save_psf(path, psfs[0] if is_shared else stacked([psf.mean(0) for psf in psfs]), voxel_size)


def is_disk_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


@contextmanager
def _named_write_errors(job: Job) -> Iterator[None]:
    """A write that fails ends its own file only, unless the disk is full."""
    try:
        yield
    except OSError as error:
        if is_disk_full(error):
            raise
        path = (
            error.filename
            if error.filename in map(str, (job.plot, *job.saved.values()))
            else job.output
        )
        raise ValueError(f"cannot write {path}: {error.strerror or error}") from error


def cause_of(error: Exception) -> str:
    if is_out_of_memory(error):
        return "out of memory, even when solved alone; use a device with more"
    if isinstance(error, OSError) and error.errno:
        return f"cannot be read: {os.strerror(error.errno)}"
    text = " ".join(str(error).split())
    return text if isinstance(error, ValueError) else f"{type(error).__name__}: {text}"
