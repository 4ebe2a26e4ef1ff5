"""Levin et al.'s really shaken captures, restored with their measured PSFs, and their score."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from .photographs import deblur, richardson_lucy
from .sheet import Case

_BORDER = 20
_LARGEST_SHIFT = 16  # a blind estimate's origin is arbitrary
_FRACTIONS = np.arange(-0.75, 1, 0.25)
_SHOWN = (4, 7)  # the largest shakes


class Capture(NamedTuple):
    name: str
    blurred: np.ndarray
    truth: np.ndarray
    psf: np.ndarray


def captures(data: Path) -> Iterator[Capture]:
    for path in sorted((data / "photographs").glob("levin_scene*.npz")):
        with np.load(path) as stored:
            for shake in range(1, 9):
                arrays = (stored[f"{kind}_{shake}"] for kind in ("capture", "truth", "psf"))
                yield Capture(f"{path.stem.removeprefix('levin_')} shake {shake}", *arrays)


def shifted_psnr(image: ArrayLike, truth: ArrayLike) -> float:
    """PSNR without the border, after clipping to 0–1 and the best shift, to a quarter pixel."""
    image = np.asarray(image, np.float64).squeeze().clip(0, 1)
    inner = np.asarray(truth, np.float64).squeeze()[_BORDER:-_BORDER, _BORDER:-_BORDER]
    margin = _BORDER - _LARGEST_SHIFT
    searched = image[margin:-margin, margin:-margin]
    energy = signal.correlate(searched**2, np.ones_like(inner), "valid", "fft")
    misfit = energy - 2 * signal.correlate(searched, inner, "valid", "fft")
    top, left = margin + np.array(np.unravel_index(misfit.argmin(), misfit.shape))

    def moved(pixels: np.ndarray, start: float, axis: int) -> np.ndarray:
        whole, fraction = divmod(start, 1)
        positions = int(whole) + np.arange(inner.shape[axis])
        before, after = pixels.take(positions, axis), pixels.take(positions + 1, axis)
        return before + fraction * (after - before)

    rows = [moved(image, top + down, 0) for down in _FRACTIONS]
    error = min(
        np.mean((moved(row, left + right, 1) - inner) ** 2)
        for row, right in itertools.product(rows, _FRACTIONS)
    )
    return float(-10 * np.log10(error))


def cases(data: Path, work: Path) -> Iterator[Case]:
    for name, blurred, truth, psf in captures(data):
        source, kernel = work / f"{name}.npy", work / f"{name} psf.npy"
        np.save(source, blurred)
        np.save(kernel, psf)
        restored, record = deblur(source, work, "--psf", kernel)
        pictures = {
            "input": blurred,
            "Richardson-Lucy, 30 steps": richardson_lucy(blurred, psf, 30),
            "ddir": restored,
        }
        scores = {label: shifted_psnr(image, truth) for label, image in pictures.items()}
        yield Case(
            "Levin's captures with their measured PSFs, PSNR in dB",
            name,
            scores | {"status": record["status"]},
            pictures | {"truth": truth} if int(name[-1]) in _SHOWN else {},
            limits=(0, 1),
        )
