"""Train the default prior for blurs through the steps of the default method.

python -m ddir_torch.training.default_prior IMAGES OUTPUT.safetensors

What ADMM hands its denoiser is not white noise. A denoiser trained on it needs fewer stages and
fewer steps. An interrupted run goes on from its checkpoint.
"""

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from random import Random

import torch
from rich.progress import track
from torch import Tensor
from torch.nn import functional

from ..denoisers.prior import Prior
from ..denoisers.schedule import BLUR
from ..denoisers.tnrd import TNRD, run_stages
from ..denoisers.tnrd_files import Weights, shipped
from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
from ..kernels.vectors import each
from ..solver.preconditioned import PreconditionedDDIR
from ..solver.problem import Problem
from .images import read_images
from .inverse_problems import FilterOrMask, defocus, gaussian, mask, scan, shake
from .loop import PATCH, _fingerprint, _resume, _save
from .model import LearnedWeights
from .shapes import draw_shapes

_STEPS, _LEARNING_RATE, _STEPS_BETWEEN_CHECKPOINTS = 4000, 0.01, 100
_FIRST_STAGES = [0, 2, 4]  # of tnrd-mixed
_SHAPES, _SHAPES_SIDE = 400, 128
_RIM = 3  # pixels that are not scored: the blur wraps around, and the denoiser does not
_UNDERSTATED, _UNEVEN = 0.15, 0.15  # the shares of the problems with such noise
# A batch has one problem for each row: its operators, and how often it shows flat shapes.
_BATCH = (
    ((gaussian,), 0.05),
    ((gaussian, defocus), 0.5),
    ((shake,), 0.1),
    ((shake, mask), 0.25),
    ((scan,), 1.0),
    ((scan,), 0.5),
)


class _Learning(Prior):
    schedule = BLUR

    def __init__(self, weights: Weights) -> None:
        self._weights = weights

    def denoise(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        assert sigma is not None
        return run_stages(images[:, 0], sigma, *self._weights)[:, None], warm_start


def train(photographs: Sequence[Tensor], output: Path, steps: int = _STEPS) -> None:
    generator = torch.Generator().manual_seed(0)
    shapes = [draw_shapes(_SHAPES_SIDE, generator) for _ in range(_SHAPES)]
    model = _from_stages(TNRD.load(shipped("tnrd-mixed")), _FIRST_STAGES)
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99))
    checkpoint = output.with_name(output.name + ".checkpoint")
    settings = {"steps": steps, "loss": "default method", "images": _fingerprint(photographs)}
    first = _resume(checkpoint, settings, model, optimizer) if checkpoint.exists() else 0
    for step in track(range(first, steps), "Training"):
        optimizer.zero_grad()
        _loss(_Learning(model()), photographs, shapes, Random(step)).backward()
        schedule = min((step + 1) / 50, (1 + math.cos(math.pi * step / steps)) / 2)
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * schedule
        if torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
            optimizer.step()
        if (step + 1) % _STEPS_BETWEEN_CHECKPOINTS == 0:
            _save(checkpoint, settings, step + 1, model, optimizer)
    TNRD(*model()).save(output)
    checkpoint.unlink(missing_ok=True)


def _loss(
    prior: Prior, photographs: Sequence[Tensor], shapes: Sequence[Tensor], draw: Random
) -> Tensor:
    """The mean logarithm of the squared error. The solver is told a model that is a little off."""
    kinds = [draw.choice(choices) for choices, _ in _BATCH]
    sources = [shapes if draw.random() < share else photographs for _, share in _BATCH]
    truth = torch.stack([_patch(source, draw) for source in sources])[:, None]
    gains = torch.stack([kind(PATCH, draw) for kind in kinds])[:, None]
    operator = FilterOrMask(gains, torch.tensor([kind is mask for kind in kinds]))

    # One noise level relative to the contrast, so that all problems take as many steps.
    noise = draw.triangular(0.015, 0.5, 0.16) ** 2
    contrast = min(max(4 * float(truth.std((1, 2, 3)).mean()) * draw.uniform(1, 1.6), 0.5), 1.2)
    std = noise * contrast * gains.square().mean((1, 2, 3)).sqrt()
    generator = torch.Generator().manual_seed(draw.getrandbits(32))
    excess = torch.stack([_excess_noise(image, draw) for image in truth])
    data = operator(truth) + each(std) * excess * torch.randn(truth.shape, generator=generator)

    last, rate = prior.schedule.descent(torch.tensor(noise))
    steps = math.ceil(math.log(1.05 * last / prior.schedule.first) / math.log(rate)) + 1
    steps += draw.choice([0, 0, 0, 0, 0, 1, 2, 6])  # a longer run must not be worse
    problem = Problem(operator, DataFidelity(), prior, Measurement(data).with_noise(std))
    method = PreconditionedDDIR(contrast=contrast)
    with torch.no_grad():
        state = method.init(problem, operator.initial_guess(data))
    for k in range(steps):
        state = method.step(problem, state, k)
    error = (state.image - truth)[..., _RIM:-_RIM, _RIM:-_RIM]
    return (error.square().mean((1, 2, 3)) + 3e-7).log().mean()


def _excess_noise(image: Tensor, draw: Random) -> Tensor:
    """Each sample's noise over the level that the solver is told.

    A prior that never met too much noise sharpens it into false texture.
    """
    share = draw.random()
    if share < _UNDERSTATED:
        return torch.full_like(image, draw.uniform(1.2, 2.4))
    if share < _UNDERSTATED + _UNEVEN:
        light = functional.avg_pool2d(image - image.min(), 7, 1, 3, count_include_pad=False)
        variance = light ** draw.uniform(1, 3) + 1e-3
        return (variance / variance.mean()).sqrt().clamp(max=3)
    return torch.full_like(image, draw.triangular(0.7, 1.2, 1.05))


def _patch(images: Sequence[Tensor], draw: Random) -> Tensor:
    """One that shows something, if a few tries find it."""
    for _ in range(20):
        image = draw.choice(images)
        top, left = (draw.randrange(side - PATCH + 1) for side in image.shape)
        patch = image[top : top + PATCH, left : left + PATCH].rot90(draw.randrange(4))
        if patch.std() > 0.04:
            break
    return patch.T if draw.random() < 0.5 else patch


@torch.no_grad()
def _from_stages(tnrd: TNRD, stages: list[int]) -> LearnedWeights:
    model = LearnedWeights(len(stages))
    coefficients = torch.einsum("sfij,bij->sfb", tnrd.filters[stages], model.basis)
    model.coefficients.copy_(functional.normalize(coefficients, dim=-1))
    model.log_gain.copy_(coefficients.norm(dim=-1).log())
    model.reaction.copy_(tnrd.reaction[stages])
    positive = slice(-model.heights.shape[-1], None)
    unit = model.heights.fill_(1) * model()[1][..., positive]
    model.heights.copy_(tnrd.influence[stages][..., positive] / unit)
    return model


if __name__ == "__main__":
    if len(sys.argv) != 3:
        raise SystemExit(__doc__)
    train(read_images(Path(sys.argv[1])), Path(sys.argv[2]))
