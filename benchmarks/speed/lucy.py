"""The time to Richardson–Lucy's best PSNR on widefield stacks, and the memory for a large one.

    python -m benchmarks.speed.lucy race
    python -m benchmarks.speed.lucy memory

The specimen lies inside the stack, in darkness, so that every peer's boundary suits it.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy import fft, signal
from skimage import restoration

import ddir_torch as ddir
from ddir_torch.extras import import_extra

from ..measured.specimens import (
    GAIN,
    OFFSET,
    READ_NOISE,
    VOXEL_SIZE,
    best_lucy,
    psnr,
    record,
    widefield_psf,
)

_SHAPE, _PSF_SHAPE, _RIM = (32, 96, 96), (15, 25, 25), (7, 12, 12)
_SPECIMENS = (("filaments", 300), ("filaments", 3000), ("thin filaments", 3000))
_FURTHER_STAGES = (16, 20, 24)  # than the default's, which `iterations` asks for
_TIMED_STEPS = 20  # every step of a peer takes the same time


def _seconds(job: Callable[[], object], runs: int = 3) -> float:
    """The best. On one thread it is the CPU's time, which other programs disturb less."""
    clock = time.process_time if runs > 1 and torch.get_num_threads() == 1 else time.perf_counter
    return min(timeit.repeat(job, timer=clock, repeat=runs, number=1))


def _ours(blur: ddir.Blur, counts: np.ndarray, truth: np.ndarray, goal: float) -> list[str]:
    """The time of the whole call, noise estimation included, with the fewest updates that do."""
    data, scores = torch.tensor(counts, dtype=torch.float32), []
    ddir.reconstruct(
        blur, data, callback=lambda _, u: scores.append(psnr(u.numpy() - OFFSET, truth))
    )
    whole = f"{_seconds(lambda: ddir.reconstruct(blur, data)):.2f} ({scores[-1] - goal:+.1f} dB)"

    def score(count: int) -> float:
        if count <= len(scores):
            return scores[count - 1]
        return psnr(ddir.reconstruct(blur, data, iterations=count).image.numpy() - OFFSET, truth)

    tried = [*range(1, len(scores) + 1), *_FURTHER_STAGES]
    if (enough := next((count for count in tried if score(count) >= goal), None)) is None:
        return ["never", whole]
    seconds = _seconds(lambda: ddir.reconstruct(blur, data, iterations=enough))
    return [f"{seconds:.2f} ({enough} stages)", whole]


def race() -> None:
    lionfish = import_extra("RedLionfishDeconv", extra="benchmark", purpose="This benchmark")
    psf, random = widefield_psf(_PSF_SHAPE).astype(np.float32), np.random.default_rng(0)
    peers = {
        "scikit-image": lambda light, n: restoration.richardson_lucy(light, psf, n, clip=False),
        "RedLionfish": lambda light, n: lionfish.doRLDeconvolutionFromNpArrays(
            light, psf, niter=n, method="cpu"
        ),
    }
    print(f"Seconds on {torch.get_num_threads()} threads, for {_SHAPE} voxels\n")
    edges = ("circular", "open")
    ours = [f"ddir, {edge}{part}" for edge in edges for part in ("", ", to its end")]
    print("| " + " | ".join(["specimen", "best step", *peers, *ours]) + " |\n" + "|---" * 8 + "|")
    for seed, (kind, peak) in enumerate(_SPECIMENS):
        inner = tuple(side - 2 * rim for side, rim in zip(_SHAPE, _RIM, strict=True))
        truth = np.pad(record(kind, inner, psf, peak, seed).truth, [(rim, rim) for rim in _RIM])
        photons = random.poisson(signal.fftconvolve(truth / GAIN, psf, "same").clip(0))
        counts = random.normal(OFFSET + GAIN * photons, READ_NOISE).round().astype(np.float32)
        light = (counts - OFFSET).clip(0)
        best = best_lucy(ddir.Blur(psf, "circular", ndim=3), light, truth)
        cells = [f"{kind}, {peak}", str(best.steps)]
        with fft.set_workers(torch.get_num_threads()):
            for peer in peers.values():
                peer(light, 1)
                each = _seconds(lambda: peer(light, _TIMED_STEPS)) / _TIMED_STEPS  # noqa: B023
                cells.append(f"{each * best.steps:.2f}")
        for edge in edges:
            blur = ddir.Blur(psf, edge, ndim=3, voxel_size=VOXEL_SIZE)
            cells += _ours(blur, counts, truth, best.psnr)
        print("| " + " | ".join(cells) + " |", flush=True)


def memory(planes: int, side: int) -> None:
    """The command's peak resident memory, in a process of its own."""
    counts, _, psf = record("filaments", (planes, 128, 128), widefield_psf(), 1000, 0)
    with tempfile.TemporaryDirectory() as folder:
        stack, kernel, output = (Path(folder) / f"{name}.tif" for name in ("in", "psf", "out"))
        mirrored = np.pad(counts, [(0, 0), (0, side - 128), (0, side - 128)], "symmetric")
        tifffile.imwrite(stack, mirrored, imagej=True, metadata={"axes": "ZYX"})
        tifffile.imwrite(kernel, psf.astype(np.float32), photometric="minisblack")
        command = [sys.executable, "-m", "ddir_torch", "deblur", stack, "--psf", kernel]
        seconds = _seconds(lambda: subprocess.run([*command, "-o", output], check=True), 1)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(f"{planes}×{side}×{side}, PSF {psf.shape}: {peak:.2f} GB at the peak, {seconds:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed.lucy")
    parser.add_argument("part", choices=["race", "memory"])
    parser.add_argument("--side", type=int, default=1024, help="of the large stack's 64 planes")
    arguments = parser.parse_args()
    race() if arguments.part == "race" else memory(64, arguments.side)
