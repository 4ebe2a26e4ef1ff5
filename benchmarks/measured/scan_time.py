"""CPU seconds, memory and quality of parallel-beam scans, beside the last release and algotom.

That release is taken from this clone's history. Each run is a process of its own, on one thread.
It needs Linux, and takes about a quarter of an hour, most of it the release's.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..phantoms import Phantom, random_phantom, with_detector_faults, with_photon_noise
from .scans import psnr
from .sheet import Case

_RELEASE, _ROOT = "09d97fc", Path(__file__).parents[2]
_PAIR = """
import inspect, time, torch, ddir_torch as ddir
choice = {"projector": "fourier"} if "projector" in inspect.signature(ddir.Radon).parameters else {}
for side, views, repeats in ((64, 8, 1), (2048, 1800, 5 if choice else 1)):  # a warm-up first
    radon = ddir.Radon(side, torch.arange(views) * 180 / views, detectors=side, **choice)
    image, start = torch.rand(side, side), time.process_time()
    for _ in range(repeats):
        radon.adjoint(radon(image))
print((time.process_time() - start) / repeats)
"""
_COMMAND = """
import sys
from ddir_torch.cli import main
assert main(sys.argv[1:]) == 0
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""
_ALGOTOM = """
import sys, time, numpy as np
from algotom.prep.removal import remove_all_stripe
from algotom.rec.reconstruction import dfi_reconstruction
passed = np.exp(-np.load(sys.argv[1]).squeeze())
for some in (passed[::16, ::16], passed):  # a warm-up first
    start = time.process_time()
    dfi_reconstruction(remove_all_stripe(some), some.shape[1] // 2, apply_log=True)
print(time.process_time() - start)
"""


class Run(NamedTuple):
    seconds: float
    printed: float


def cases(data: Path, work: Path) -> Iterator[Case]:
    if subprocess.call(["git", "-C", _ROOT, "archive", _RELEASE, "-o", work / "old.zip"]):
        raise SystemExit(f"this needs a clone whose history has {_RELEASE}")
    shutil.unpack_archive(work / "old.zip", work / "old")
    packages = {"now": _ROOT, _RELEASE: work / "old"}
    for part in (quality, speed, growth):
        yield from part(packages, work)


def quality(packages: dict[str, Path], work: Path) -> Iterator[Case]:
    """It comes first, and so builds the kernels."""
    for name, options in {
        "360 views": {},
        "500 photons": {"photons": 500},
        "40 views": {"views": 40},
        "stripes, bad cells and zingers": {"has_faults": True},
    }.items():
        phantoms = _simulate(work, 384, slices=3, **{"views": 360} | options)
        truth, scores = [phantom.image(384) for phantom in phantoms], {}
        for label, package in packages.items():
            _command(package, work)
            scores[label] = float(np.mean(list(map(psnr, np.load(work / "slices.npy"), truth))))
        yield Case("Three phantoms of 384 cells, PSNR in dB", name, scores)


def speed(packages: dict[str, Path], work: Path) -> Iterator[Case]:
    def compared(name: str, now: float, before: float) -> Case:
        return Case(
            "CPU seconds",
            name,
            {"now": f"{now:.3g}", _RELEASE: f"{before:.3g}", "speed-up": f"{before / now:.1f}"},
        )

    pairs = (_run(package, work, "-c", _PAIR).printed for package in packages.values())
    yield compared("A projection and its adjoint, 2048 × 1800", *pairs)
    for slices in (1, 8):
        _simulate(work, 1024, 900, slices)
        times = (_command(package, work).seconds for package in packages.values())
        yield compared(f"ddir ct, {slices} × 1024 × 900", *times)


def growth(packages: dict[str, Path], work: Path) -> Iterator[Case]:
    runs = {}
    for cells, views, slices in ((512, 450, 2), (512, 450, 20), (2048, 1800, 3), (2048, 1800, 1)):
        _simulate(work, cells, views, slices, has_faults=True)
        run = runs[cells, slices] = _command(packages["now"], work)
        scores = {"CPU seconds": f"{run.seconds:.3g}", "GB": f"{run.printed / 1e6:.2f}"}
        yield Case("ddir ct on a faulty scan", f"{slices} × {cells} × {views}", scores)
    ours = (runs[2048, 3].seconds - runs[2048, 1].seconds) / 2
    theirs = _run(packages["now"], work, "-c", _ALGOTOM, "scan.npy").printed
    scores = {"ddir": f"{ours:.3g}", "algotom": f"{theirs:.3g}", "ratio": f"{ours / theirs:.1f}"}
    yield Case(
        "CPU seconds beside ring removal and Fourier inversion", "a slice in a stack", scores
    )


def _simulate(
    work: Path, cells: int, views: int, slices: int, photons: float = 1e4, has_faults: bool = False
) -> list[Phantom]:
    """Writes the scan, and returns its phantoms."""
    phantoms = [random_phantom(0.43 * cells + 0.3 * seed, seed) for seed in range(slices)]
    rows = []
    for seed, phantom in enumerate(phantoms):
        integrals = phantom.line_integrals(np.arange(views) * 180 / views, cells)
        noisy = with_photon_noise(integrals, photons, seed)
        rows.append(with_detector_faults(noisy, seed) if has_faults else noisy)
    np.save(work / "scan.npy", np.stack(rows).astype(np.float32))
    return phantoms


def _command(package: Path, work: Path) -> Run:
    for done in work.glob("slices.npy*"):  # or the run would find its work done
        done.unlink()
    options = "-o", "slices.npy", "--device", "cpu"
    return _run(package, work, "-c", _COMMAND, "ct", "scan.npy", *options)


def _run(package: Path, work: Path, *arguments: str) -> Run:
    settings = os.environ | {"PYTHONPATH": str(package), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, *arguments]
    with subprocess.Popen(
        command, cwd=work, env=settings, stdout=subprocess.PIPE, text=True
    ) as child:
        assert child.stdout
        printed, (_, status, usage) = child.stdout.read(), os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"a run in {package} failed")
    return Run(usage.ru_utime + usage.ru_stime, float(printed.split()[-1]))
