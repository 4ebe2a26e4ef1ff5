"""What is found of faint objects, what is invented, and how much of their light is kept."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

import ddir_torch as ddir

from ..phantoms import Phantom, with_photon_noise
from .sheet import Case

SIGMA, BACKGROUND, OFFSET, READ_NOISE = 2.0, 20, 100, 2  # the gain is 1
BLUR = ddir.Blur(ddir.gaussian_psf(SIGMA), "open")
_CONTRAST, _LUCY_STEPS, _SEEDS = 0.3, 25, 3


class Pores(NamedTuple):
    """A disc whose pores are less dense by 30%."""

    scanner: ddir.Radon
    data: torch.Tensor
    places: np.ndarray  # rows and columns
    width: float
    density: float

    def count(self, image: np.ndarray) -> dict[str, float]:
        """A pore or a speck is what is 15% off the disc's density, over a pore's own area."""
        grid = np.indices(image.shape)
        lack = (1 - image / self.density) / _CONTRAST
        apart = np.hypot(*(grid[:, None] - self.places.T[..., None, None]))
        kept = np.array([lack[near].mean() for near in apart <= 0.4 * self.width])
        is_plain = (apart.min(0) > 1.5 * self.width) & (
            np.hypot(*grid - len(image) // 2) < 0.4 * len(image)
        )
        specks = ndimage.label(
            is_plain & (abs(ndimage.gaussian_filter(lack, self.width / 8)) > 0.5)
        )[1]
        return {
            "lost": float((kept < 0.3).sum()),
            "contrast": float(kept.mean()),
            "false": float(specks),
            "noise, %": float(100 * _CONTRAST * lack[is_plain].std()),
        }

    def outdone(self, image: np.ndarray) -> int:
        """The pores that are no darker than the strongest speck, and so are not told from it."""
        grid = np.indices(image.shape)
        apart = np.hypot(*(grid[:, None] - self.places.T[..., None, None]))
        is_plain = (apart.min(0) > 2 * self.width) & (
            np.hypot(*grid - len(image) // 2) < 0.4 * len(image)
        )
        lack = np.median(image[is_plain]) - image
        speck = abs(lack[is_plain]).max()
        return sum(lack[near].max() <= speck for near in apart <= self.width / 2)


def pores(
    seed: int, size: int = 256, views: int = 360, width: float = 8, photons: float = 450
) -> Pores:
    random, angles = np.random.default_rng(seed), np.linspace(0, 180, views, endpoint=False)
    grid = 0.097 * size * (np.indices((15, 15)).reshape(2, -1).T - 7)
    places = grid[np.hypot(*grid.T) < 0.37 * size][:45]
    places = places + random.uniform(-size / 64, size / 64, places.shape)
    radii, density = np.append(0.45 * size, np.full(len(places), width / 2)), 1.6 / size
    centres = np.pad(places[:, ::-1], ((1, 0), (0, 1)))
    disc = Phantom(centres, radii, density * np.append(1, np.full(len(places), -_CONTRAST)))
    data = torch.tensor(with_photon_noise(disc.line_integrals(angles, size), photons, seed)).float()
    return Pores(ddir.Radon.for_scan(data, angles), data, places + size // 2, width, density)


class Spots(NamedTuple):
    """Points on an even background."""

    data: torch.Tensor
    places: np.ndarray
    photons: float

    def light(self, image: np.ndarray) -> np.ndarray:
        """Of each spot, within 3σ and above the rest's mean, over the truth."""
        apart = np.hypot(*(np.indices(image.shape)[:, None] - self.places.T[..., None, None]))
        above = image - image[apart.min(0) > 4 * SIGMA].mean()
        return np.array([above[near].sum() for near in apart <= 3 * SIGMA]) / self.photons

    def count(self, image: np.ndarray) -> dict[str, float]:
        """A false spot has a third of a true one's peak, once blurred again."""
        seen = ndimage.gaussian_filter(image - np.median(image), SIGMA) * 2 * np.pi * SIGMA**2
        apart = np.hypot(*(np.indices(image.shape)[:, None] - self.places.T[..., None, None]))
        false = ndimage.label((seen > self.photons / 3) & (apart.min(0) > 4 * SIGMA))[1]
        light = self.light(image)
        return {
            "lost": float((light < 0.3).sum()),
            "light": float(light.mean()),
            "false": float(false),
        }


def spots(seed: int, snr: float, layout: int | None = None, size: int = 128) -> Spots:
    """`snr` is a blurred spot's peak over the background's deviation."""
    grid = size * (np.indices((3, 3)).reshape(2, -1).T + 0.5) // 3
    places = grid + np.random.default_rng(seed if layout is None else layout).integers(
        -8, 9, (9, 2)
    )
    photons = snr * (BACKGROUND + READ_NOISE**2) ** 0.5 * 2 * np.pi * SIGMA**2
    scene, random = np.full((size, size), float(BACKGROUND)), np.random.default_rng(seed)
    scene[tuple(places.astype(int).T)] += photons
    counts = random.normal(
        OFFSET + random.poisson(ndimage.gaussian_filter(scene, SIGMA)), READ_NOISE
    )
    return Spots(torch.tensor(counts).float(), places, photons)


def cases(data: Path, work: Path) -> Iterator[Case]:
    scans = [pores(seed) for seed in range(_SEEDS)]
    found = {
        "FBP, smoothed": [ndimage.gaussian_filter(s.scanner.fbp(s.data).numpy(), 2) for s in scans],
        "ddir, not verified": [_solved(s.scanner, s.data, False) for s in scans],
        "ddir": [_solved(s.scanner, s.data, None) for s in scans],
    }
    limits = 0.5 * scans[0].density, 1.3 * scans[0].density
    yield from _rows("45 pores 8 pixels wide, at 450 photons", "", scans, found, limits)
    yield _fine_pores()
    for snr in (5, 10, 30, 100):
        frames = [spots(seed, snr) for seed in range(_SEEDS)]
        found = {
            f"Richardson-Lucy, {_LUCY_STEPS}": [
                ddir.richardson_lucy(BLUR, s.data - OFFSET, _LUCY_STEPS).numpy() + OFFSET
                for s in frames
            ],
            "ddir, not verified": [_solved(BLUR, s.data, False) for s in frames],
            "ddir": [_solved(BLUR, s.data, None) for s in frames],
        }
        limits = OFFSET, OFFSET + BACKGROUND + frames[0].photons / 15
        yield from _rows("Nine spots on 20 photons", f"SNR {snr}: ", frames, found, limits)


def _fine_pores() -> Case:
    """At the limit of what the data shows, so each method is held to no false find."""
    missed = defaultdict(list)
    for scan in (pores(seed, width=3, photons=3000) for seed in range(_SEEDS)):
        fbp = scan.scanner.fbp(scan.data).numpy()
        for width in (1, 1.5, 2):
            smoothed = ndimage.gaussian_filter(fbp, width)
            missed[f"FBP, smoothed by {width}"].append(scan.outdone(smoothed))
        missed["ddir"].append(scan.outdone(_solved(scan.scanner, scan.data, None)))
    means = {name: float(np.mean(counts)) for name, counts in missed.items()}
    title = f"45 pores 3 pixels wide, at 3,000 photons; means of {_SEEDS} draws"
    return Case(title, "no darker than the strongest speck", means)


def _solved(operator: ddir.Operator, data: torch.Tensor, verify: bool | None) -> np.ndarray:
    return ddir.reconstruct(operator, data, verify=verify).image.numpy()


def _rows(
    title: str,
    prefix: str,
    inputs: list[Pores] | list[Spots],
    found: dict[str, list[np.ndarray]],
    limits: tuple[float, float],
) -> Iterator[Case]:
    for name, images in found.items():
        counts = [one.count(image) for one, image in zip(inputs, images, strict=True)]
        means = {key: f"{np.mean([count[key] for count in counts]):.2f}" for key in counts[0]}
        pictures = {label: x[0] for label, x in found.items()} if name == "ddir" else {}
        yield Case(f"{title}; means of {_SEEDS} draws", prefix + name, means, pictures, limits)
