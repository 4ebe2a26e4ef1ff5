"""Train the specimen prior through the steps that use it, on simulated measurements."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ..denoisers.specimen import STAGES, SpecimenPrior
from ..kernels.padding import crop, pad
from ..operators.base import Map
from ..operators.batched import apply_linear
from ..solver import photon_steps
from .specimens import draw_psf, draw_specimen, log_uniform


class _Sizes(NamedTuple):
    canvas: tuple[int, ...]
    grid: tuple[int, ...]
    margins: tuple[int, ...]
    batch: int
    specimens: int
    psfs: int
    photons: tuple[float, float]  # at the data's peak


_SIZES = {
    2: _Sizes((72, 72), (40, 40), (3, 3, 3, 3), 6, 2500, 240, (1.5, 5e3)),
    3: _Sizes((28, 48, 48), (16, 32, 32), (2, 2, 2, 2, 2, 2), 1, 240, 240, (8, 2e4)),
}
_ASPECTS = (1, 1.5, 2, 2.5, 3, 4)
_EARLY_WEIGHT = 0.25  # of all stages before the last, together
_FLUX_WEIGHT = 1.0
_LARGEST_GRADIENT = 2.5  # of one measurement; a few have ten times the usual norm


class _Copies(SpecimenPrior):
    """A copy of the network for each problem of a batch, so that gradients can be clipped apart."""

    def __init__(self, prior: SpecimenPrior, count: int) -> None:
        super().__init__(prior.ndim)
        self.lengths, self.momenta = prior.lengths, prior.momenta
        self.networks = [SpecimenPrior(prior.ndim) for _ in range(count)]
        self.pairs = [
            (own, copy)
            for network in self.networks
            for own, copy in zip(prior.parameters(), network.parameters(), strict=True)
        ]
        for own, copy in self.pairs:
            copy.data = own.data

    def forward(self, features: Tensor, setting: Tensor, stage: int) -> Tensor:
        parts = zip(self.networks, features.split(1), setting.split(1), strict=True)
        return torch.cat([network(*inputs, stage) for network, *inputs in parts])

    def gather_gradients(self) -> None:
        for network in self.networks:
            torch.nn.utils.clip_grad_norm_(
                network.parameters(), _LARGEST_GRADIENT / len(self.networks)
            )
        for own, copy in self.pairs:
            if copy.grad is not None:
                own.grad = copy.grad if own.grad is None else own.grad + copy.grad
                copy.grad = None


def train(prior: SpecimenPrior, steps: int, rate: float, seed: int = 0) -> Iterator[float]:
    """Improve `prior` in place, and yield each step's loss."""
    sizes, random = _SIZES[prior.ndim], np.random.default_rng(seed)
    aspects = _ASPECTS if prior.ndim == 3 else (1,)
    pools = {
        aspect: (
            [
                draw_specimen(sizes.canvas, aspect, random)
                for _ in range(sizes.specimens // len(aspects))
            ],
            [draw_psf(sizes.grid, aspect, random) for _ in range(sizes.psfs // len(aspects))],
        )
        for aspect in aspects
    }
    names = {"first", "second", "last", "axial"}
    kernels = [value for name, value in prior.named_parameters() if name in names]
    others = [value for name, value in prior.named_parameters() if name not in names]
    optimizers = (
        torch.optim.Muon(kernels, weight_decay=0.02, momentum=0.92, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(others, betas=(0.9, 0.98)),
    )
    copies = _Copies(prior, sizes.batch)
    for step in range(steps):
        aspect = random.choice(aspects)
        margins = tuple(margin * (step % 2) for margin in sizes.margins)
        camera, response, truth = _measure(*pools[aspect], sizes, margins, random)
        iterate, scales = photon_steps.start(copies, camera, response, aspect)
        errors = []
        for stage in range(STAGES):
            iterate = photon_steps.advance(copies, camera, scales, iterate, None, stage)
            errors.append(_error(crop(iterate.root, margins).square(), truth))
        prior.zero_grad()
        (errors[-1] + _EARLY_WEIGHT * torch.stack(errors[:-1]).mean()).backward()
        copies.gather_gradients()
        if torch.nn.utils.clip_grad_norm_(prior.parameters(), _LARGEST_GRADIENT).isfinite():
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = rate * min((step + 1) / 20, 1 - step / steps)
                optimizer.step()
        yield errors[-1].item()


def _error(image: Tensor, truth: Tensor) -> Tensor:
    """The logarithm of the relative squared error, with a floor so that easy cases do not rule."""
    axes = tuple(range(1, truth.ndim))
    squared = (image - truth).square().mean(axes) / (truth.square().mean(axes) + 1e-3)
    flux = (image - truth).mean(axes) / (truth.mean(axes) + 0.1)
    return ((squared + 0.002).log() + _FLUX_WEIGHT * flux.square().log1p()).mean()


def _measure(
    specimens: list[np.ndarray],
    psfs: list[np.ndarray],
    sizes: _Sizes,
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
    actual = transfer * (transfer.abs() + 1e-6) ** (each(0.01, 0.06, 0.3) - each(0.01, 0.06, 0.3))
    peak = each(*sizes.photons)
    scene = scene / filtered(scene, actual).amax(axes, keepdim=True) + each(0.002, 0.5, 0.3)
    scene = scene * peak
    expected = crop(filtered(scene, actual), margins).clamp(min=0)
    read = each(0.3, 3) + each(0.2, 2, 0.15) * peak.sqrt()
    counts = random.poisson(expected) + read.numpy() * random.normal(size=expected.shape)
    shift = read * (each(0.01, 0.3, 0.5) - each(0.01, 0.05, 0.2))
    level, opposite = each(0.87, 1.15), transfer.conj().resolve_conj()
    camera = photon_steps.Camera(
        lambda images: crop(filtered(images, transfer), margins),
        lambda data: filtered(pad(data, margins, "zeros"), opposite),
        torch.from_numpy(counts).float() + shift,
        torch.ones_like(read),
        read**2,
        level,
        margins,
    )
    response = psf.square().sum(axes, keepdim=True).sqrt()
    return camera, response, crop(scene, margins) + shift


def _crop(specimens: list[np.ndarray], grid: tuple[int, ...], random: Generator) -> Tensor:
    while True:
        specimen = specimens[random.integers(len(specimens))]
        corner = random.integers(np.subtract(specimen.shape, grid) + 1)
        part = specimen[tuple(slice(at, at + n) for at, n in zip(corner, grid, strict=True))]
        if part[tuple(slice(4, -4) for _ in grid)].max() > 0.1:
            part = np.flip(part, [axis for axis in range(len(grid)) if random.random() < 0.5])
            return torch.from_numpy(
                (part.swapaxes(-1, -2) if random.random() < 0.5 else part).copy()
            )
