"""Simulated specimens under a camera, and Richardson–Lucy stopped by the truth.

Nothing here is shared with the simulator that the prior was trained on. The scene goes on beyond
the frame.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import interpolate, ndimage, signal

import ddir_torch as ddir
from ddir_torch.preparation.optics import microscope_psf
from ddir_torch.solver.richardson_lucy import iterates

GAIN, OFFSET, READ_NOISE = 2, 100, 3
VOXEL_SIZE = (0.25, 0.1, 0.1)  # µm
KINDS = ("thin filaments", "filaments", "thick filaments", "points", "nuclei")
_SOFTNESS = dict(zip(KINDS, (0, 0.8, 1.5, 0, 0.7), strict=True))  # pixels
_PATIENCE = 1.5  # the rival runs on until it has made this many times the steps of its best


class Recording(NamedTuple):
    counts: np.ndarray  # uint16
    truth: np.ndarray  # in the same units, without the offset
    psf: np.ndarray


class Best(NamedTuple):
    psnr: float
    steps: int
    image: np.ndarray


def widefield_psf(shape: tuple[int, int, int] = (31, 41, 41)) -> np.ndarray:
    return microscope_psf(1.2, 0.52, VOXEL_SIZE, shape, index=1.33)


def record(kind: str, shape: tuple[int, ...], psf: np.ndarray, peak: float, seed: int) -> Recording:
    """`peak` is the photons of the sharp specimen's brightest sample in the frame."""
    random = np.random.default_rng(seed)
    scene = _scene(kind, tuple(np.add(shape, psf.shape) - 1), random)
    frame = tuple(slice(n // 2, n // 2 + side) for n, side in zip(psf.shape, shape, strict=True))
    scene *= peak / scene[frame].max()
    photons = random.poisson(signal.fftconvolve(scene, psf, "valid").clip(0))
    counts = random.normal(OFFSET + GAIN * photons, READ_NOISE)
    return Recording(counts.round().astype(np.uint16), GAIN * scene[frame], psf)


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2)))


def best_lucy(blur: ddir.Blur, light: np.ndarray, truth: np.ndarray, limit: int = 2000) -> Best:
    best = Best(-np.inf, 0, light)
    with torch.no_grad():
        images = islice(iterates(blur, torch.tensor(light, dtype=torch.float32)), limit)
        for steps, image in enumerate(images, 1):
            best = max(best, Best(psnr(image.numpy(), truth), steps, image.numpy()), key=_score)
            if steps > _PATIENCE * best.steps + 5:
                break
    return best


def cuts(volume: np.ndarray, aspect: float, at: tuple[int, int] | None = None) -> np.ndarray:
    """The xy cut above the xz cut, which is stretched to scale."""
    plane, row = at or (len(volume) // 2, volume.shape[1] // 2)
    side = ndimage.zoom(volume[:, row].astype(float), (aspect, 1), order=0)
    return np.vstack([volume[plane], np.full((2, volume.shape[2]), volume.max()), side])


def _score(best: Best) -> float:
    return best.psnr


def _scene(kind: str, shape: tuple[int, ...], random: Generator) -> np.ndarray:
    spacing = np.divide(VOXEL_SIZE, VOXEL_SIZE[-1])[-len(shape) :]
    area, softness = shape[-1] * shape[-2] / 128**2, _SOFTNESS[kind]
    crowd = 3 if len(shape) == 3 else 1

    def smooth(values: np.ndarray, width: float) -> np.ndarray:
        values = ndimage.gaussian_filter(values, width / spacing)
        return values / np.abs(values).max()

    spots = np.zeros(shape)
    places = random.integers(0, shape, (round(40 * area * crowd), len(shape)))
    spots[tuple(places.T)] = random.uniform(0.3, 1, len(places))
    spots = smooth(spots, 1.25 * softness)
    if kind == "points":
        return spots
    if kind == "nuclei":
        field, grain = (smooth(random.normal(size=shape), width) for width in (8, 1.5))
        return smooth((field > np.quantile(field, 0.75)) * (1 + grain), softness) + spots
    lines = np.zeros(shape)
    for _ in range(round(9 * area**0.5 * crowd)):
        knots = random.uniform(0, np.subtract(shape, 1), (4, len(shape)))
        curve = interpolate.BPoly(knots[:, None], [0, 1])(np.linspace(0, 1, 20 * max(shape)))
        length = np.linalg.norm(np.gradient(curve, axis=0) * spacing, axis=1)
        weights = random.uniform(0.3, 1) * length
        lines += np.histogramdd(curve, shape, [(-0.5, n - 0.5) for n in shape], weights=weights)[0]
    return smooth(lines, softness) + spots
