"""Simulated measurements of specimens, without end, as the photon steps take them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ..denoisers.specimen import SpecimenPrior
from ..kernels.padding import crop, pad
from ..operators.base import Map
from ..operators.batched import apply_linear
from ..solver import photon_steps
from .specimens import draw_psf, draw_specimen, log_uniform

_ASPECTS = (1, 1.5, 2, 2.5, 3, 4)
_PHOTONS = {2: (2, 4e3), 3: (8, 2e4)}  # at the data's peak


class Sizes(NamedTuple):
    canvas: tuple[int, ...]
    grid: tuple[int, ...]
    margins: tuple[int, ...]  # the widest, along each axis
    batch: int
    specimens: int
    psfs: int


def measurements(
    prior: SpecimenPrior, sizes: Sizes, random: Generator
) -> Iterator[tuple[photon_steps.Camera, photon_steps.Scales, photon_steps.Iterate, Tensor]]:
    """Batches, each with the prior's first iterate and the truth within the frame."""
    aspects = _ASPECTS if prior.ndim == 3 else (1,)
    share = len(aspects)
    pools = {
        aspect: (
            [draw_specimen(sizes.canvas, aspect, random) for _ in range(0, sizes.specimens, share)],
            [draw_psf(sizes.grid, aspect, random) for _ in range(0, sizes.psfs, share)],
        )
        for aspect in aspects
    }
    while True:
        aspect, is_open = random.choice(aspects), random.random() < 0.6
        margins = tuple(margin * is_open for margin in sizes.margins for _ in "ab")
        camera, psf_norm, truth = _measured(*pools[aspect], sizes, margins, random)
        iterate, scales = photon_steps.start(prior, camera, psf_norm, aspect)
        yield camera, scales, iterate, truth


def _measured(
    specimens: list[np.ndarray],
    psfs: list[np.ndarray],
    sizes: Sizes,
    margins: tuple[int, ...],
    random: Generator,
) -> tuple[photon_steps.Camera, Tensor, Tensor]:
    """The solver is told a PSF, a noise level and a background that are all a little wrong."""
    axes = tuple(range(-len(sizes.grid), 0))

    def each(low: float, high: float, share: float = 1) -> Tensor:
        values = [
            log_uniform(random, low, high) * (random.random() < share) for _ in range(sizes.batch)
        ]
        return torch.tensor(values).view(-1, 1, *[1] * len(axes))

    def filtered(images: Tensor, transfer: Tensor) -> Tensor:
        def by(factor: Tensor) -> Map:
            return lambda x: torch.fft.irfftn(
                torch.fft.rfftn(x, dim=axes) * factor, sizes.grid, axes
            )

        return apply_linear(by(transfer), by(transfer.conj()), images)

    scene = torch.stack([_crop(specimens, sizes.grid, random) for _ in range(sizes.batch)])[:, None]
    psf = torch.from_numpy(np.stack([psfs[i] for i in random.choice(len(psfs), sizes.batch)]))[
        :, None
    ]
    transfer = torch.fft.rfftn(psf, dim=axes)
    actual = transfer * (transfer.abs() + 1e-6) ** (each(0.01, 0.06, 0.15) - each(0.01, 0.06, 0.15))
    peak = each(*_PHOTONS[len(axes)])
    scene = scene / filtered(scene, actual).amax(axes, keepdim=True) + each(0.002, 0.5, 0.25)
    scene = scene * peak
    expected = crop(filtered(scene, actual), margins).clamp(min=0)
    read = each(0.3, 3) + each(0.2, 2, 0.15) * peak.sqrt()
    counts = random.poisson(expected) + read.numpy() * random.normal(size=expected.shape)
    shift = read * (each(0.01, 0.3, 0.35) - each(0.01, 0.05, 0.2))
    level, opposite = each(0.87, 1.15), transfer.conj().resolve_conj()
    camera = photon_steps.Camera(
        lambda images: crop(filtered(images, transfer), margins),
        lambda data: filtered(pad(data, margins, "zeros"), opposite),
        torch.from_numpy(counts).float() + shift,
        torch.ones_like(read),
        read**2,
        level,
        margins,
        torch.ones_like(read),
    )
    psf_norm = psf.square().sum(axes, keepdim=True).sqrt()
    return camera, psf_norm, crop(scene, margins) + shift


def _crop(specimens: list[np.ndarray], grid: tuple[int, ...], random: Generator) -> Tensor:
    while True:
        specimen = specimens[random.integers(len(specimens))]
        corner = random.integers(np.subtract(specimen.shape, grid) + 1)
        part = specimen[tuple(slice(at, at + n) for at, n in zip(corner, grid, strict=True))]
        if part[tuple(slice(4, -4) for _ in grid)].max() > 0.1:
            part = np.flip(part, tuple(axis for axis in range(len(grid)) if random.random() < 0.5))
            return torch.from_numpy(
                (part.swapaxes(-1, -2) if random.random() < 0.5 else part).copy()
            )
