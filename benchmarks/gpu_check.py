"""A GPU's first ten minutes: check every kernel and default path on it, and time them.

It writes a Markdown report as it goes, and needs no outside data. Each part runs in a process of
its own, so that a crash or a hang costs only that part. The exit status is 1 if a check failed or
did not end.
"""

import argparse
import math
import multiprocessing
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ddir_torch import doctor
from ddir_torch.kernels import dispatch
from ddir_torch.kernels.correlation import Correlation, fast_length
from ddir_torch.kernels.spectrum import multiply_spectrum

from .default_paths import PATHS, VOLUMES, Work
from .speed import roofline
from .speed.timing import Setup, duration

Checks = Iterator[tuple[str, Callable[[], str]]]  # each returns its finding, or raises

_TOLERANCE = 0.01  # of the norm; rounding may move a stop by one step
_CHECKED_SIDE, _VOLUME_SIDE, _PICTURE_SIDE = 128, 256, 1024
_KERNEL_SIDE = 2048  # so that 4 images outgrow a GPU's L2 cache


def kernels(setup: Setup) -> Checks:
    def check(job: dispatch.Job) -> str:
        choice = job.choice(setup.device, torch.float32)
        if choice.kernel is None:
            raise RuntimeError(choice.reason)
        return choice.reason

    for name, job in doctor.all_jobs().items():
        if job.has_source_for(dispatch.backend(setup.device)):
            yield name, partial(check, job)


def paths(setup: Setup) -> Checks:
    def check(name: str) -> str:
        work = PATHS[name](2, setup.size(_CHECKED_SIDE))
        with dispatch.using("auto"):
            expected = work.run("cpu")[0]
        return _compared(work.run(setup.device)[0], expected)

    return ((name, partial(check, name)) for name in PATHS)


def deterministic(setup: Setup) -> Checks:
    def check(name: str) -> str:
        work = PATHS[name](2, setup.size(_CHECKED_SIDE))
        torch.use_deterministic_algorithms(True)
        with setup.device:  # as `torch.set_default_device`
            first, second = (work.run(setup.device)[0] for _ in range(2))
        if not first.equal(second):
            raise ArithmeticError(f"two runs differ by {(first - second).abs().max():.0e}")
        return "two runs are equal"

    return ((name, partial(check, name)) for name in PATHS)


def memory(setup: Setup) -> Checks:
    def check(name: str) -> str:
        work = PATHS[name](2, setup.size(2 * _CHECKED_SIDE))
        expected, peak = _run_within(math.inf, work, setup.device)
        large = work._replace(data=torch.cat([work.data] * 16))
        needed = _run_within(math.inf, large, setup.device)[1]
        limit = (peak + needed) / 2
        found = _compared(_run_within(limit, large, setup.device)[0], torch.cat([expected] * 16))
        return f"in {limit / 1e6:.0f} of {needed / 1e6:.0f} MB, {found}"

    return ((name, partial(check, name)) for name in ("blur, open", "photons", "CT"))


def times(setup: Setup) -> Checks:
    images = setup.photographs(12, _KERNEL_SIDE // 64 if setup.quick else _KERNEL_SIDE)
    u, bandwidth = images[:4], roofline.bandwidth(setup, images.numel())
    yield "torch.add", lambda: f"{bandwidth / 1e9:.0f} GB/s, the measured bandwidth"

    def kernel(run: Callable[[], object], images_moved: float) -> str:
        seconds = setup.warm_seconds(run, 0.1)
        share = images_moved * u.nbytes / seconds / bandwidth
        return f"{duration(seconds)} for 4 × {u.shape[-1]}², {share:.0%} of the bandwidth"

    def filters(side: int) -> str:
        grid = (fast_length(u.shape[-1] + side),) * 2
        taps = u.new_ones(1, 1, side, side)
        by_fft = partial(multiply_spectrum, u, torch.fft.rfftn(taps, grid), grid, u.shape[2:])
        runs = partial(Correlation((taps,)), u), by_fft
        return "{} directly, {} by FFT".format(
            *(duration(setup.warm_seconds(x, 0.1)) for x in runs)
        )

    def path(name: str) -> str:
        side = _VOLUME_SIDE if name in VOLUMES else _PICTURE_SIDE
        work = PATHS[name](2, _CHECKED_SIDE // 4 if setup.quick else side)
        work = work._replace(data=work.data.to(setup.device))
        seconds = setup.warm_seconds(partial(work.run, setup.device))
        return f"{duration(seconds)} for data of {tuple(work.data.shape)}"

    for name, run, _, moved in roofline.hot_jobs(*images.split(4)):
        yield name, partial(kernel, run, moved)
    yield from ((f"{side} × {side} taps", partial(filters, side)) for side in (7, 11, 15, 21))
    yield from ((name, partial(path, name)) for name in PATHS)


class Part(NamedTuple):
    title: str
    checks: Callable[[Setup], Checks]
    share: float  # of the time; what a part does not use goes to the later ones


PARTS = {
    "kernels": Part("Each kernel against plain torch", kernels, 0.4),
    "paths": Part("Each default path against the CPU", paths, 0.25),
    "deterministic": Part("With deterministic algorithms and a default device", deterministic, 0.1),
    "memory": Part("A batch that does not fit the memory", memory, 0.1),
    "times": Part("Times", times, 0.15),
}


def _compared(found: Tensor, expected: Tensor) -> str:
    distance = float((found.cpu() - expected).norm() / expected.norm())
    if not distance <= _TOLERANCE:
        raise ArithmeticError(f"the results differ by {distance:.0e}")
    return f"the results agree to {distance:.0e}"


def _run_within(limit: float, work: Work, device: torch.device) -> tuple[Tensor, float]:
    """The images, and the most bytes that they took. A CPU pretends to be a GPU."""
    if device.type != "cuda":
        from .pretend_gpu import CUDA, pretend_gpu

        with pretend_gpu(memory=limit) as counts:
            return work.run(CUDA, max_iterations=2)[0].cpu(), counts.memory
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats(device)
    total = torch.cuda.get_device_properties(device).total_memory
    torch.cuda.set_per_process_memory_fraction(min(limit / total, 1.0), device.index)
    return work.run(device, max_iterations=2)[0].cpu(), torch.cuda.max_memory_reserved(device)


def _write(report: Path, text: str, end: str = "\n") -> None:
    print(text, end=end, flush=True)
    with report.open("a", encoding="utf-8") as file:
        file.write(text + end)


def run_part(part: Part, setup: Setup, words: list[str], report: Path) -> bool:
    """Whether all passed. A check's name is written before it runs, so that a crash shows where."""
    passed = True
    warnings.filterwarnings("error", f"ddir-torch runs slower on {setup.device}")
    for name, check in part.checks(setup):
        if words and not any(word in name for word in words):
            continue
        _write(report, f"| {name} | ", end="")
        try:
            finding = check()
        except Exception as error:
            traceback.print_exc()
            place = traceback.extract_tb(error.__traceback__)[-1]
            reason = " ".join(f"{type(error).__name__}: {error}".replace("|", " ").split())[:300]
            passed, finding = (
                False,
                f"FAILED in {Path(place.filename).name}:{place.lineno}: {reason}",
            )
        _write(report, f"{finding} |")
    return passed


def _exit_with(*arguments: object) -> None:
    sys.exit(not run_part(*arguments))  # type: ignore[arg-type]


def run_apart(part: Part, setup: Setup, words: list[str], report: Path, seconds: float) -> bool:
    _write(report, f"\n## {part.title}\n\n| check | finding |\n|---|---|")
    spawn = multiprocessing.get_context("spawn")
    process = spawn.Process(target=_exit_with, args=(part, setup, words, report))
    process.start()
    process.join(seconds)
    if process.is_alive():
        process.kill()
        _write(report, f"STOPPED after {seconds:.0f} s; what was built is kept, so run it again |")
    elif process.exitcode and report.read_text(encoding="utf-8").endswith(("| ", "---|\n")):
        _write(report, f"CRASHED with the status {process.exitcode} |")
    process.join()
    return process.exitcode == 0


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; or all")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE")
    parser.add_argument("--device", type=torch.device, default="cuda", help="cuda, cuda:N or cpu")
    parser.add_argument("--only", action="append", default=[], metavar="WORD", help="in a name")
    parser.add_argument("--minutes", type=float, default=7.5, help="after which it ends")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    asked = parser.parse_args(argv)
    deadline, device = time.monotonic() + 60 * asked.minutes, asked.device
    if unknown := [name for name in asked.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if device.type == "cuda":
        device = torch.device("cuda", device.index or 0)
        if device.index >= torch.cuda.device_count():
            parser.error(f"torch finds no {device}; --device cpu tries this command without one")
    try:
        asked.output.write_text("")
    except OSError as error:
        parser.error(f"cannot write {asked.output}: {error.strerror}")
    # In torch 2.9, deterministic matrix products raise without it.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")

    lines = "\n".join(f"- {line}" for line in doctor.describe(device))
    _write(asked.output, f"# ddir-torch on {device}\n\n{lines}")
    names, failed = list(asked.parts or PARTS), []
    for position, name in enumerate(names):
        share = PARTS[name].share / sum(PARTS[later].share for later in names[position:])
        seconds, setup = share * (deadline - time.monotonic()), Setup(device, None, asked.quick)
        if not run_apart(PARTS[name], setup, asked.only, asked.output, seconds):
            failed.append(name)
    _write(asked.output, f"\nNot passed: {', '.join(failed)}." if failed else "\nAll passed.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
