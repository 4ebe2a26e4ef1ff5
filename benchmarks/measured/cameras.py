"""Simulated photographs with one of a camera's faults each, against Richardson-Lucy at its best.

Each is a crop of a larger scene that SciPy blurred, stored as an 8-bit file.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, PngImagePlugin
from scipy import ndimage, signal
from skimage import data as samples
from skimage.metrics import peak_signal_noise_ratio

import ddir_torch as ddir
from ddir_torch.solver.richardson_lucy import iterates

from .photographs import deblur, read
from .sheet import Case

_SIDE, _MARGIN = 256, 14
_MOST_LUCY_STEPS, _LUCY_PATIENCE = 200, 10
_LAMPS, _LAMP_LIGHT = 6, 50


class Shot(NamedTuple):
    """How a scene is photographed, and the PSF that the user then gives if it is another."""

    psf: np.ndarray
    noise: float = 0.01
    given: np.ndarray | None = None
    jpeg_quality: int | None = None
    is_srgb: bool = False
    has_lamps: bool = False


def gaussian(sigma: float) -> np.ndarray:
    return ddir.gaussian_psf(sigma).numpy()


def disc(radius: float) -> np.ndarray:
    side = 2 * int(radius + 0.5) + 1
    fine = (np.arange(8 * side) + 0.5) / 8 - side / 2
    cover = (np.hypot(fine[:, None], fine) <= radius).reshape(side, 8, side, 8).sum((1, 3))
    return cover / cover.sum()


def roughened(psf: np.ndarray, seed: int) -> np.ndarray:
    """As an estimate is: a little soft, and with its light unevenly off."""
    rough = ndimage.gaussian_filter(psf, 0.5)
    rough *= np.random.default_rng(seed).lognormal(0, 0.4, psf.shape)
    return rough / rough.sum()


def shots(data: Path) -> dict[str, list[Shot]]:
    """By row of the table. The scenes take a row's shots in turn."""
    paths = sorted((data / "kernels").glob("levin_*.csv"))
    shakes = [psf / psf.sum() for psf in (np.loadtxt(path, delimiter=",") for path in paths)]
    blurs = [gaussian(1.5), shakes[0], disc(3), gaussian(2), shakes[5]]
    qualities = itertools.cycle([85, 70, 95, 80])
    return {
        "exact PSF, 0.3 to 3% noise": [
            Shot(psf, noise) for psf, noise in zip(2 * blurs, itertools.cycle([0.01, 0.003, 0.03]))
        ],
        "JPEG 70 to 95": [Shot(psf, jpeg_quality=next(qualities)) for psf in 4 * blurs],
        "shake in linear light, then sRGB": [Shot(psf, 0.005, is_srgb=True) for psf in shakes],
        "shake with lamps at 50 times full scale": [Shot(psf, has_lamps=True) for psf in shakes],
        "Gaussian given 25% too wide": [
            Shot(gaussian(sigma), 0.003, gaussian(1.25 * sigma)) for sigma in (2, 1.5, 2.5)
        ],
        "Gaussian given 20% too narrow": [
            Shot(gaussian(sigma), 0.003, gaussian(0.8 * sigma)) for sigma in (2, 1.5, 2.5)
        ],
        "disc given as a Gaussian": [
            Shot(disc(radius), noise, gaussian(radius / 2))
            for radius, noise in [(4, 0.003), (3, 0.01), (5, 0.003), (4, 0.01)]
        ],
        "shake given roughly": [
            Shot(psf, 0.005, roughened(psf, seed)) for seed, psf in enumerate(shakes)
        ],
    }


def photograph(scene: np.ndarray, shot: Shot, stem: Path, seed: int) -> tuple[Path, np.ndarray]:
    """The file of a scene (H, W) or (H, W, 3) on the 0–1 scale, and its truth in 8-bit levels."""
    random, scene = np.random.default_rng(seed), np.atleast_3d(scene).copy()
    if shot.has_lamps:
        rows, columns = np.indices(scene.shape[:2])
        for row, column in random.uniform(0.15, 0.85, (_LAMPS, 2)) * scene.shape[:2]:
            scene[np.hypot(rows - row, columns - column) < random.uniform(0.8, 3)] = _LAMP_LIGHT
    light = _from_srgb(scene) if shot.is_srgb else scene
    blurred = signal.fftconvolve(light, shot.psf[..., None], "same", axes=(0, 1))
    blurred = _to_srgb(blurred.clip(0)) if shot.is_srgb else blurred
    frame = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    noisy = random.normal(blurred[frame], shot.noise).squeeze()
    picture = Image.fromarray(np.rint(255 * noisy.clip(0, 1)).astype(np.uint8))
    chunks = PngImagePlugin.PngInfo()
    if shot.is_srgb:
        chunks.add(b"sRGB", b"\0")
    path = stem.with_suffix(".jpg" if shot.jpeg_quality else ".png")
    picture.save(path, quality=shot.jpeg_quality, pnginfo=chunks)
    return path, 255 * scene[frame].squeeze().clip(0, 1)


def psnr(pixels: np.ndarray, truth: np.ndarray) -> float:
    return peak_signal_noise_ratio(truth, pixels.clip(0, 255).astype(float), data_range=255)


def best_lucy(pixels: np.ndarray, psf: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Richardson-Lucy with the open boundary, stopped where it is nearest the truth."""
    planes = torch.tensor(np.atleast_3d(pixels), dtype=torch.float32).permute(2, 0, 1)
    best, best_score, best_step = pixels, -np.inf, 0
    for step, image in enumerate(iterates(ddir.Blur(psf, "open"), planes)):
        image = image.permute(1, 2, 0).squeeze().numpy()
        if (score := psnr(image, truth)) > best_score:
            best, best_score, best_step = image, score, step
        if step >= min(best_step + _LUCY_PATIENCE, _MOST_LUCY_STEPS):
            break
    return best


def scenes(data: Path) -> Iterator[np.ndarray]:
    grey = [read(path) for path in sorted((data / "images" / "BSD68").glob("*.png"))[::8]]
    for pixels in [*grey, samples.astronaut(), samples.coffee(), samples.chelsea()]:
        top, left = ((length - _SIDE) // 2 - _MARGIN for length in pixels.shape[:2])
        yield pixels[top:, left:][: _SIDE + 2 * _MARGIN, : _SIDE + 2 * _MARGIN] / 255


def cases(data: Path, work: Path) -> Iterator[Case]:
    for row, (name, its_shots) in enumerate(shots(data).items()):
        results, doubted = [], 0
        for seed, (scene, shot) in enumerate(zip(scenes(data), itertools.cycle(its_shots))):
            source, truth = photograph(scene, shot, work / f"{row}-{seed}", seed)
            given = shot.psf if shot.given is None else shot.given
            np.save(kernel := work / f"{row}-{seed} psf.npy", given)
            restored, record = deblur(source, work, "--psf", kernel)
            blurred = read(source)
            lucy = best_lucy(blurred, given, truth)
            pictures = {"input": blurred, "Richardson-Lucy": lucy, "ddir": restored}
            results.append({label: psnr(pixels, truth) for label, pixels in pictures.items()})
            doubted += not record["converged"]
        yield Case(
            "Simulated cameras, mean PSNR in dB",
            name,
            {label: fmean(result[label] for result in results) for label in pictures}
            | {
                f"least gain on {label}": f"{min(r['ddir'] - r[label] for r in results):+.2f}"
                for label in ("input", "Richardson-Lucy")
            }
            | {"to check": f"{doubted} of {len(results)}"},
            pictures | {"truth": truth},
            limits=(0, 255),
        )


def _from_srgb(values: np.ndarray) -> np.ndarray:
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def _to_srgb(light: np.ndarray) -> np.ndarray:
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
