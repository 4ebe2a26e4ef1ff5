"""Discs and balls, and their exact line integrals. No code is shared with the projectors.

Lengths are in pixels from the rotation axis: x along a row, y down a column, z through the slices.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Phantom:
    """A sum of uniform balls. Those centred on z = 0 are a slice's discs."""

    centres: np.ndarray  # (count, 3): x, y, z
    radii: np.ndarray
    values: np.ndarray  # attenuation per pixel

    def image(self, size: int, slices: int | None = None, samples: int = 3) -> np.ndarray:
        """Each pixel's mean. The axis is at `size // 2`, and z = 0 at `(slices - 1) / 2`."""
        within = (np.arange(samples) + 0.5) / samples - 0.5
        line = (np.arange(size)[:, None] - size // 2 + within).ravel()
        heights = np.zeros((1, 1))
        if slices is not None:
            heights = np.arange(slices)[:, None] - (slices - 1) / 2 + within
        volume = np.zeros((len(heights), size, size))
        for (x, y, z), radius, value in zip(self.centres, self.radii, self.values, strict=True):
            across = (line - x) ** 2 + (line[:, None] - y) ** 2
            for plane, rooms in zip(volume, radius**2 - (heights - z) ** 2, strict=True):
                if rooms.max() > 0:
                    inside = (across < rooms[:, None, None]).mean(0)
                    plane += value * inside.reshape(size, samples, size, samples).mean((1, 3))
        return volume[0] if slices is None else volume

    def line_integrals(
        self,
        angles_deg: ArrayLike,
        cells: int,
        *,
        center: float | None = None,
        source_distance: float | None = None,
        rows: int | None = None,
    ) -> np.ndarray:
        """(angles, cells), or (rows, angles, cells) for a cone. A cell is a pixel at the axis."""
        angle = np.deg2rad(np.asarray(angles_deg, float))[:, None]
        u = np.arange(cells) - (cells // 2 if center is None else center)
        v = (np.arange(rows or 1) - ((rows or 1) - 1) / 2)[:, None, None]
        spread = 0 if source_distance is None else 1 / source_distance
        total = np.zeros((rows or 1, len(angle), cells))
        for (x, y, z), radius, value in zip(self.centres, self.radii, self.values, strict=True):
            # The ray goes through (u, v, 0) along (spread·u, spread·v, −1).
            du, dv = x * np.cos(angle) - y * np.sin(angle) - u, z - v
            depth = x * np.sin(angle) + y * np.cos(angle)
            along = (spread * (du * u + dv * v) - depth) ** 2 / (1 + spread**2 * (u**2 + v**2))
            total += 2 * value * np.sqrt((radius**2 - du**2 - dv**2 - depth**2 + along).clip(0))
        return total[0] if rows is None else total


def random_phantom(
    radius: float, seed: int = 0, *, balls: bool = False, count: int = 14
) -> Phantom:
    """A body that passes about an eighth of the beam, with holes and dense grains, all apart."""
    generator = np.random.default_rng(seed)
    centres, radii = [np.zeros(3)], [radius]
    while len(radii) <= count:
        centre = generator.uniform(-radius, radius, 3) * (1, 1, balls)
        size = radius * generator.uniform(0.04, 0.2) * (1.4 if balls else 1)
        gaps = [np.linalg.norm(centre - c) - r for c, r in zip(centres[1:], radii[1:], strict=True)]
        if np.linalg.norm(centre) + size < 0.95 * radius and min(gaps, default=np.inf) > size:
            centres.append(centre)
            radii.append(size)
    contrasts = generator.uniform(0.3, 1, count) * generator.choice([-1, 1], count)
    return Phantom(np.array(centres), np.array(radii), np.append(1, contrasts) / radius)


def with_photon_noise(integrals: np.ndarray, photons: float = 1e4, seed: int = 0) -> np.ndarray:
    """The line integrals that a count of photons gives back."""
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-integrals))
    return -np.log(counts.clip(1) / photons)


def with_detector_faults(integrals: np.ndarray, seed: int = 0) -> np.ndarray:
    """Gains 4% off in an eighth of the cells, a dead and a hot cell, and a zinger in 1,000 rays."""
    generator, cells = np.random.default_rng(seed), integrals.shape[-1]
    passed = np.exp(-integrals)
    striped = generator.choice(cells, cells // 8, replace=False)
    passed[..., striped] *= 1 + generator.normal(0, 0.04, len(striped))
    dead, hot = generator.choice(np.arange(cells // 6, cells * 5 // 6), 2, replace=False)
    passed[..., dead] = generator.uniform(0.01, 0.03, passed.shape[:-1])
    passed[..., hot] = generator.uniform(1.2, 1.25, passed.shape[:-1])
    passed += (generator.random(passed.shape) < 1e-3) * generator.uniform(0.3, 3, passed.shape)
    return -np.log(passed)
