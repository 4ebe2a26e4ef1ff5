"""Simulated 2-D specimens: photons from 10 to 2,000 at the peak, and bad pixels."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import ddir_torch as ddir

from .sheet import Case
from .specimens import KINDS, OFFSET, best_lucy, psnr, record

_PEAKS = (10, 30, 300, 2000)
_SHAPE = (160, 160)
_HOT = (65535, 65535, 4095, 4095, 2000, 1000)


def restore(blur: ddir.Blur, counts: np.ndarray) -> tuple[np.ndarray, ddir.Result]:
    """With no hint of the camera. The true offset is only taken off the result."""
    result = ddir.reconstruct(blur, torch.tensor(counts, dtype=torch.float32))
    return result.image.numpy() - OFFSET, result


def cases(data: Path, work: Path) -> Iterator[Case]:
    psf = ddir.gaussian_psf(2.0).numpy()
    blur, spoilt = ddir.Blur(psf, "open"), []
    for seed, (kind, peak) in enumerate((kind, peak) for kind in KINDS for peak in _PEAKS):
        counts, truth, _ = record(kind, _SHAPE, psf, peak, seed)
        light = counts - float(OFFSET)
        rival, (image, result) = best_lucy(blur, light, truth), restore(blur, counts)
        score = psnr(image, truth)
        pictures = {"input": light, "Richardson-Lucy": rival.image, "ddir": image, "truth": truth}
        yield Case(
            "Gaussian blur of 2 pixels, against Richardson-Lucy stopped by the truth, PSNR in dB",
            f"{kind}, {peak}",
            {
                "its steps": rival.steps,
                "Richardson-Lucy": rival.psnr,
                "ddir": score,
                "gain": score - rival.psnr,
                "flux error, %": float(100 * (image.sum() / truth.sum() - 1)),
                "the input's, %": float(100 * (light.sum() / truth.sum() - 1)),
                "taken for bad": _count(result),
            },
            pictures if peak in (30, 2000) else {},
            limits=(0, 0.7 * truth.max()),
        )
        if kind in ("filaments", "points"):
            counts.flat[np.random.default_rng(seed).choice(counts.size, 12)] = _HOT + (0,) * 6
            image, result = restore(blur, counts)
            scores = {"cost": score - psnr(image, truth), "found": _count(result)}
            spoilt.append(Case("Six hot and six dead pixels, in dB", f"{kind}, {peak}", scores))
    yield from spoilt


def _count(result: ddir.Result) -> int:
    return sum(int(mask.sum()) for mask in result.faults.values())
