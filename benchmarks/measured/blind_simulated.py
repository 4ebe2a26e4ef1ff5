"""`--blind` on Set12 with a simulated blur and 1% noise, in 8 bits."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np
from scipy import ndimage, signal

from .blind import compared
from .photographs import read
from .sheet import Case

_NOISE = 0.01
_FINE = 8  # samples a pixel, in which a disc or a path is drawn


def gaussian(sigma: float) -> np.ndarray:
    point = np.pad([[1.0]], round(4 * sigma))
    return ndimage.gaussian_filter(point, sigma, mode="constant")


def disc(radius: int) -> np.ndarray:
    places = (np.arange(_FINE * (2 * radius + 1)) + 0.5) / _FINE - radius - 0.5
    return _binned(np.hypot(places[:, None], places) < radius)


def shake(length: int, random: np.random.Generator) -> np.ndarray:
    """A smooth random path that spans `length` pixels, seen through a slightly soft lens."""
    velocity = ndimage.gaussian_filter1d(random.normal(size=(1000, 2)), 80, axis=0)
    path = (velocity + 0.6 * velocity.std() * random.normal(size=2)).cumsum(0)
    path = (path - path.mean(0)) * length / np.ptp(path, axis=0).max()
    reach = int(np.abs(path).max()) + 2.5
    edges = np.linspace(-reach, reach, round(2 * reach * _FINE) + 1)
    drawn = np.histogram2d(path[:, 0], path[:, 1], [edges, edges])[0]
    return _binned(ndimage.gaussian_filter(drawn, _FINE / 2))


def blurred(
    scene: np.ndarray,
    psf: np.ndarray,
    random: np.random.Generator,
    beyond: Literal["symmetric", "wrap"] = "symmetric",
) -> np.ndarray:
    smooth = signal.fftconvolve(np.pad(scene, len(psf) // 2, beyond), psf, "valid")
    return np.rint(255 * random.normal(smooth, _NOISE).clip(0, 1)) / 255


def _binned(fine: np.ndarray) -> np.ndarray:
    side = len(fine) // _FINE
    return fine.reshape(side, _FINE, side, _FINE).sum((1, 3)) / fine.sum()


def cases(data: Path, work: Path) -> Iterator[Case]:
    random = np.random.default_rng(0)
    scenes = {path.stem: read(path) / 255 for path in sorted((data / "images/Set12").iterdir())}
    large = {name: scene for name, scene in scenes.items() if len(scene) > 256}
    small = {name: scene for name, scene in scenes.items() if name not in large}
    for kind, psf_of, sizes, chosen in (
        ("Gaussian of sigma", gaussian, (1, 2, 3), scenes),
        ("Defocus of radius", disc, (3, 5, 8), small),
        ("Shake of length", lambda length: shake(length, random), (50, 30), large),
    ):
        for (name, scene), size in zip(chosen.items(), itertools.cycle(sizes)):
            psf, table = psf_of(size), f"{kind} {', '.join(map(str, sizes))} pixels, PSNR in dB"
            label = f"{name}, {kind.split()[-1]} {size}"
            yield compared(table, label, blurred(scene, psf, random), scene, psf, work)
