"""`reconstruct_files`: what `ddir deblur` and `ddir ct` do, as one function."""

import copy
import errno
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

import ddir_torch as ddir
from ddir_torch.auto.baseline import RICHARDSON_LUCY
from ddir_torch.batch.ct.settings import Tomography
from ddir_torch.batch.deblur.blurs import grid_of
from ddir_torch.batch.deblur.microscope import NO_BLUR
from ddir_torch.batch.deblur.settings import Deblurring
from ddir_torch.batch.deblur.task import DeblurringTask
from ddir_torch.batch.discovery import Job, Plan, make_plan
from ddir_torch.batch.display import Display
from ddir_torch.batch.memory import Budget
from ddir_torch.batch.pipeline import Pipeline
from ddir_torch.batch.ranks import Ranks
from ddir_torch.batch.results.ledger import Ledger
from ddir_torch.batch.results.outputs import Outputs, cause_of, is_disk_full
from ddir_torch.batch.results.report import FileReport
from ddir_torch.batch.settings import Location, SolverOptions, describe
from ddir_torch.batch.sharing import Sharing
from ddir_torch.batch.task import Solver, Task
from ddir_torch.io import MAX_PIXELS, images
from ddir_torch.preparation.given_psf import UnusablePsfError


def reconstruct_files(
    inputs: Location | Iterable[Location],
    output: Location,
    task: Deblurring | Tomography,
    *,
    method: Any = None,
    denoiser: Callable[..., torch.Tensor] | None = None,
    noise_std: float | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    max_iterations: int | None = None,
    verify: bool | None = None,
    device: str | torch.device | None = None,
    memory_gb: float | None = None,
    max_pixels: int = MAX_PIXELS,
    overwrite: bool = False,
    plot: bool = False,
    save_psf: Location | None = None,
    save_support: Location | None = None,
    progress: bool | Callable[[float], object] = False,
) -> FileReport:
    """Reconstruct files and folders into `output`: a file for one input file, else a folder.

    `method`, `denoiser`, `noise_std`, `bounds`, `max_iterations` and `verify` are those of
    `reconstruct`, in the files' own values (0–255 for 8 bits). To deblur, `method` may be
    "richardson-lucy", with `max_iterations` as its count. `memory_gb` is what the solver may use;
    by default it follows the device's free memory. `overwrite` lets a result replace a file that is
    not an earlier result for the same input. `save_psf` is a file for the PSF that was used, or a
    folder if there are several inputs; `save_support` likewise, and it switches `verify` on.

    `progress` prints messages and a bar to standard error. If it is a function, it gets the share
    that is done instead, and may raise KeyboardInterrupt to stop the run.

    Results that are up to date are kept, so the same call resumes a stopped run. Under torchrun,
    every rank makes this call and gets the whole report. A bad file is a record in
    `report.failed`; bad arguments raise ValueError, and a full disk OSError.
    """
    if not isinstance(task, Deblurring | Tomography):
        raise TypeError(f"task must be a Deblurring or a Tomography, not {type(task).__name__}")
    if method == RICHARDSON_LUCY and not isinstance(task, Deblurring):
        raise ValueError("Richardson–Lucy belongs to Deblurring; for a scan, compare with fbp=True")
    if save_psf is not None and not isinstance(task, Deblurring):
        raise ValueError("save_psf belongs to Deblurring; a scan has no PSF")
    for name, value in (("the memory", memory_gb), ("the pixel limit", max_pixels)):
        if value is not None and not value > 0:
            raise ValueError(f"{name} must be above 0, not {value}")
    if save_support is not None and verify is False:
        raise ValueError("the support comes from the verification; drop --no-verify")
    verify = True if save_support is not None else verify
    if verify and isinstance(task, Tomography) and task.fbp:
        raise ValueError("filtered back-projection has no verification, and so no support")
    ranks = Ranks.from_environment()
    device = ranks.device(device)
    if isinstance(denoiser, torch.nn.Module):
        denoiser = copy.deepcopy(denoiser).to(device)
    options = SolverOptions(method, denoiser, noise_std, bounds, max_iterations, verify)
    budget = Budget(device, memory_gb, ranks.local_count)
    paths = _paths(inputs)
    try:
        worker = _make_task(
            task, Solver(options, device, plot, callable(progress)), budget, max_pixels
        )
    except UnusablePsfError as error:
        raise ValueError(f"{error}{_shape_of_the_first(paths)}") from error
    chosen = vars(options) | {"method": method or ddir.PreconditionedDDIR()}
    if verify is None:  # as the records of earlier releases have it
        del chosen["verify"]
    settings = worker.settings | describe(chosen)
    display = Display(progress, ranks)

    with _explained_full_disk(output), ExitStack() as cleanup:
        if device.type == "cuda":
            cleanup.enter_context(torch.cuda.device(device))
        ranks.gather(None)  # connect first, so that the others notice if rank 0 gives up
        shared = None
        if ranks.rank == 0:
            psf, support = (
                None if path is None else os.fspath(path) for path in (save_psf, save_support)
            )
            plan = make_plan(paths, os.fspath(output), worker, psf=psf, support=support)
            if (
                isinstance(task, Deblurring)
                and task.is_computed
                and task.na is None
                and not any(map(_may_state_optics, plan.jobs))
            ):
                raise ValueError(f"no input states its optics, so {NO_BLUR}")
            ledger = Ledger(plan.report)
            cleanup.enter_context(ledger.locked())
            ledger.merge()
            pending = [job for job in plan.jobs if not ledger.is_up_to_date(job, settings, plot)]
            for note in (*worker.notes, *_plan_notes(plan, pending, ledger)):
                display.say(note)
            shared = plan, ledger, Sharing.of(pending, ranks.count)
        plan, ledger, sharing = ranks.gather(shared)[0]

        outputs = Outputs(ledger, display, settings, str(device), ranks.rank, overwrite, plot)
        try:
            _do_share(worker, outputs, budget, sharing, ranks)
        except BaseException:
            if ranks.count == 1:  # other ranks may still be writing; the next run merges then
                with suppress(OSError):
                    ledger.merge()
            raise
        made = {job: r for records in ranks.gather(outputs.records) for job, r in records.items()}
        records = [made.get(job) or ledger.record_of(job) for job in plan.jobs]
        if ranks.rank == 0:
            ledger.merge()
    # torchrun ends all ranks once one exits with an error, so none leaves before the report is in.
    ranks.gather(None)
    return FileReport([r for r in records if r], len(plan.jobs) - len(made), plan.report)


def _do_share(task: Task, outputs: Outputs, budget: Budget, sharing: Sharing, ranks: Ranks) -> None:
    """Solve this rank's files and parts, and write the shared files that it owns."""
    outputs.shared = dict.fromkeys(sharing.shared)
    begun = {}
    for job in sharing.jobs_of(ranks.rank):
        try:
            begun[job] = output = outputs.begin(job, task)
        except Exception as error:
            outputs.fail(job, cause_of(error))
        else:
            output.missing = sharing.parts_of(ranks.rank, job, output.missing)
            if not output.layout.is_spooled:  # a single part, which is its owner's
                outputs.shared.pop(job, None)
            elif job in sharing.shared:
                parts = f"{output.layout.count} {output.layout.part_name}s"
                outputs.display.say(f"{job.name}: solving {len(output.missing)} of its {parts}")
    ranks.gather(None)  # nothing is spooled until all have seen the same parts missing
    Pipeline(task, outputs, budget).run([output for output in begun.values() if output.missing])

    causes = ranks.gather(outputs.shared)
    waiting, outputs.shared = outputs.shared, {}
    for job in sharing.jobs_of(ranks.rank):
        if job not in waiting or sharing.owner[job] != ranks.rank:
            continue
        if cause := next(filter(None, (of_rank.get(job) for of_rank in causes)), None):
            outputs.fail(job, cause)
            continue
        try:
            outputs.finish(begun[job])
        except OSError:
            raise
        except Exception as error:
            outputs.fail(job, cause_of(error))


@contextmanager
def _explained_full_disk(output: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not is_disk_full(error):
            raise
        remedy = "free some space, then run the same command to resume"
        raise OSError(errno.ENOSPC, f"no room to write {output}; {remedy}") from error


def _make_task(
    asked: Deblurring | Tomography, solver: Solver, budget: Budget, max_pixels: int
) -> Task:
    if isinstance(asked, Deblurring):
        return DeblurringTask(asked, solver, budget, max_pixels)
    from ddir_torch.batch.ct.task import TomographyTask

    return TomographyTask(asked, solver, budget, max_pixels)


def _paths(inputs: Location | Iterable[Location]) -> list[Path]:
    return [Path(inputs)] if isinstance(inputs, str | os.PathLike) else list(map(Path, inputs))


def _may_state_optics(job: Job) -> bool:
    try:
        return bool(images.read_header(job.input, job.scene).optics.numerical_aperture)
    except (ValueError, OSError):  # it fails by name later, with the cause
        return job.input.suffix.lower() not in images.FORMAT_OF_SUFFIX


def _shape_of_the_first(paths: list[Path]) -> str:
    for path in (file for p in paths for file in (sorted(p.glob("[!.]*")) if p.is_dir() else [p])):
        with suppress(ValueError, OSError):
            return f" (the data in {path.name} is {grid_of(images.read_header(path))})"
    return ""


def _plan_notes(plan: Plan, pending: list[Job], ledger: Ledger) -> list[str]:
    notes = []
    skipped = {"file(s) of other types": plan.strays, "result(s) of an earlier run": plan.results}
    for kind, paths in skipped.items():
        if paths:
            names = ", ".join([path.name for path in paths[:5]] + ["…"] * (len(paths) > 5))
            notes.append(f"skipped {len(paths)} {kind}: {names}")
    earlier = [(job, ledger.record_of(job)) for job in pending]
    if redone := sum(bool(record and record["input"] == str(job.input)) for job, record in earlier):
        notes.append(f"redoing {redone} earlier result(s) whose input or settings changed")
    return notes
