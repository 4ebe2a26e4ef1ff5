"""Train the default prior for models of which nothing is known, through the method's steps.

python -m ddir_torch.training.general_prior IMAGES OUTPUT.safetensors
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from random import Random

import torch
from torch import Tensor
from torch.nn import functional

from ..denoisers.prior import Prior, contrast
from ..denoisers.schedule import GENERAL
from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
from ..kernels.vectors import each, random_signs, squared_norm
from ..solver.preconditioned import PreconditionedDDIR
from ..solver.problem import Problem
from ..solver.result import RUNNING
from .images import read_images
from .random_models import KINDS, RandomModels
from .through_steps import Recipe, patch, train_through_steps

_STEPS, _LEARNING_RATE = 1500, 0.006
_SIDE = 40
_FLAT = 0.35  # the share of the problems that show flat shapes
_MOST_ITERATIONS = 34


def train(photographs: Sequence[Tensor], output: Path, steps: int = _STEPS) -> None:
    halved = [functional.avg_pool2d(x[None], 2)[0] for x in photographs if min(x.shape) > 2 * _SIDE]
    recipe = Recipe("any model", _loss, GENERAL, list(range(5)), _LEARNING_RATE)
    train_through_steps(recipe, [*photographs, *halved], output, steps)


def _loss(
    prior: Prior, photographs: Sequence[Tensor], shapes: Sequence[Tensor], draw: Random
) -> Tensor:
    """The mean logarithm of the squared error, with one problem of each kind."""
    sources = [shapes if draw.random() < _FLAT else photographs for _ in KINDS]
    truth = torch.stack([patch(source, _SIDE, draw) for source in sources])[:, None]
    operator = RandomModels([kind(_SIDE, draw) for kind in KINDS], truth)

    # One noise level relative to the contrast, so that all problems take about as many steps.
    gain = squared_norm(operator.linearize(truth)[0](random_signs(truth))) / _SIDE**2
    std = 0.001 * 100 ** draw.random() * contrast(truth) * gain.sqrt()
    data, generator = operator(truth), torch.Generator().manual_seed(draw.getrandbits(32))
    data = data + each(std) * torch.randn(data.shape, generator=generator)
    told = std * draw.triangular(0.85, 1.1, 1)

    problem = Problem(operator, DataFidelity(), prior, Measurement(data).with_noise(told))
    method, is_running = PreconditionedDDIR(), torch.ones(len(truth), dtype=torch.bool)
    with torch.no_grad():
        state = method.init(problem, truth.mean((2, 3), keepdim=True).expand_as(truth).contiguous())
    result = state.image
    for k in range(_MOST_ITERATIONS):
        state = method.step(problem, state, k)
        result = state.image.where(each(is_running), result)
        is_running = is_running & (method.status(problem, state) == RUNNING)
        if not is_running.any():
            break
    return ((result - truth).square().mean((1, 2, 3)) + 1e-8).log().mean()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        raise SystemExit(__doc__)
    torch.set_flush_denormal(True)
    train(read_images(Path(sys.argv[1])), Path(sys.argv[2]))
