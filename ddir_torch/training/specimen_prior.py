"""Train the specimen prior through the steps that use it, on simulated measurements.

python -m ddir_torch.training.specimen_prior OUTPUT --ndim 2 [--start WEIGHTS]
"""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ..denoisers.specimen import MOST_STAGES, SpecimenPrior
from ..kernels.padding import crop, pad
from ..operators.base import Map
from ..operators.batched import apply_linear
from ..solver import photon_steps
from .specimens import draw_psf, draw_specimen, log_uniform


class _Sizes(NamedTuple):
    canvas: tuple[int, ...]
    grid: tuple[int, ...]
    margins: tuple[int, ...]  # the widest, along each axis
    batch: int
    specimens: int
    psfs: int
    photons: tuple[float, float]  # at the data's peak


_SIZES = {
    2: _Sizes((72, 72), (48, 48), (3, 3), 3, 3000, 240, (2, 4e3)),
    3: _Sizes((28, 44, 44), (20, 28, 28), (4, 2, 2), 1, 300, 180, (8, 2e4)),
}
_ASPECTS = (1, 1.5, 2, 2.5, 3, 4)
# Gradients flow through a few stages at a time. Some measurements then go on for a few more.
_FIRST_STAGES, _FURTHER_STAGES, _CHANCE_TO_GO_ON = (3, 7), 4, 0.55
_EARLY_WEIGHT = 0.25  # of all stages before the last, together
_LARGEST_GRADIENT = 1.5  # a few measurements have ten times the usual norm


def train(prior: SpecimenPrior, steps: int, rate: float, seed: int = 0) -> Iterator[float]:
    """Improve `prior` in place, and yield each step's loss."""
    names = {"first", "second", "last", "axial"}
    kernels = [value for name, value in prior.named_parameters() if name in names]
    others = [value for name, value in prior.named_parameters() if name not in names]
    optimizers = (
        torch.optim.Muon(kernels, weight_decay=0.02, momentum=0.92, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(others, betas=(0.9, 0.98)),
    )
    losses = _losses(prior, np.random.default_rng(seed))
    for step, loss in zip(range(steps), losses, strict=False):
        prior.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(prior.parameters(), _LARGEST_GRADIENT).isfinite():
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = rate * min((step + 1) / 20, 1 - step / steps)
                optimizer.step()
        yield loss.item()


def _losses(prior: SpecimenPrior, random: Generator) -> Iterator[Tensor]:
    sizes, aspects = _SIZES[prior.ndim], _ASPECTS if prior.ndim == 3 else (1,)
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
        camera, response, truth = _measure(*pools[aspect], sizes, margins, random)
        iterate, scales = photon_steps.start(prior, camera, response, aspect)
        stages = range(random.integers(*_FIRST_STAGES, endpoint=True))
        while True:
            errors = []
            for stage in stages:
                iterate = photon_steps.advance(prior, camera, scales, iterate, None, stage)
                errors.append(_error(crop(iterate.root, margins).square(), truth))
            yield errors[-1] + _EARLY_WEIGHT * torch.stack(errors[:-1]).mean()
            if stages.stop >= MOST_STAGES or random.random() > _CHANCE_TO_GO_ON:
                break
            iterate = photon_steps.Iterate._make(part.detach() for part in iterate)
            stages = range(stages.stop, stages.stop + _FURTHER_STAGES)


def _error(image: Tensor, truth: Tensor) -> Tensor:
    """The logarithm of the relative squared error, with a floor so that easy cases do not rule."""
    axes = tuple(range(1, truth.ndim))
    squared = (image - truth).square().mean(axes) / (truth.square().mean(axes) + 1e-3)
    flux = (image - truth).mean(axes) / (truth.mean(axes) + 0.1)
    return ((squared + 0.002).log() + flux.square().log1p()).mean()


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
    actual = transfer * (transfer.abs() + 1e-6) ** (each(0.01, 0.06, 0.15) - each(0.01, 0.06, 0.15))
    peak = each(*sizes.photons)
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


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ddir_torch.training.specimen_prior")
    parser.add_argument("output", help="a safetensors file, written every 100 steps")
    parser.add_argument("--ndim", type=int, choices=(2, 3), required=True)
    parser.add_argument("--start", help="weights to go on from; a picture's can start a volume's")
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--rate", type=float, default=0.005)
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    torch.manual_seed(asked.seed)
    torch.set_flush_denormal(True)
    prior, losses = SpecimenPrior(asked.ndim), []
    if asked.start:
        prior.load_state_dict(SpecimenPrior.load(asked.start).state_dict(), strict=False)
    for step, loss in enumerate(train(prior, asked.steps, asked.rate, asked.seed), 1):
        losses.append(loss)
        if step % 100 == 0 or step == asked.steps:
            prior.save(asked.output)
            print(f"step {step}: loss {np.mean(losses[-100:]):.3f}", flush=True)


if __name__ == "__main__":
    main()
