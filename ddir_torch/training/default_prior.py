"""Train the default prior for blurs through the steps of the default method.

python -m ddir_torch.training.default_prior IMAGES OUTPUT.safetensors
"""

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from random import Random

import torch
from torch import Tensor
from torch.nn import functional

from ..denoisers.prior import Prior
from ..denoisers.schedule import BLUR
from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
from ..kernels.vectors import each
from ..solver.preconditioned import PreconditionedDDIR
from ..solver.problem import Problem
from .images import read_images
from .inverse_problems import FilterOrMask, defocus, gaussian, mask, scan, shake
from .loop import PATCH
from .through_steps import Recipe, patch, train_through_steps

_STEPS, _LEARNING_RATE = 4000, 0.01
_FIRST_STAGES = [0, 2, 4]  # of tnrd-mixed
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


def train(photographs: Sequence[Tensor], output: Path, steps: int = _STEPS) -> None:
    recipe = Recipe("default method", _loss, BLUR, _FIRST_STAGES, _LEARNING_RATE)
    train_through_steps(recipe, photographs, output, steps)


def _loss(
    prior: Prior, photographs: Sequence[Tensor], shapes: Sequence[Tensor], draw: Random
) -> Tensor:
    """The mean logarithm of the squared error. The solver is told a model that is a little off."""
    kinds = [draw.choice(choices) for choices, _ in _BATCH]
    sources = [shapes if draw.random() < share else photographs for _, share in _BATCH]
    truth = torch.stack([patch(source, PATCH, draw) for source in sources])[:, None]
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


if __name__ == "__main__":
    if len(sys.argv) != 3:
        raise SystemExit(__doc__)
    train(read_images(Path(sys.argv[1])), Path(sys.argv[2]))
