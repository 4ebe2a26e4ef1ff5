"""Train a TNRD on the error that the default method ends with.

What ADMM hands its denoiser is not white noise. A denoiser trained on it needs fewer stages and
fewer steps. An interrupted run goes on from its checkpoint.
"""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from random import Random
from typing import NamedTuple

import torch
from rich.progress import track
from torch import Tensor
from torch.nn import functional

from ..denoisers.prior import Prior
from ..denoisers.schedule import Schedule
from ..denoisers.tnrd import TNRD, run_stages
from ..denoisers.tnrd_files import Weights, shipped
from .loop import _fingerprint, _resume, _save
from .model import LearnedWeights
from .shapes import draw_shapes

_STEPS_BETWEEN_CHECKPOINTS = 50
_SHAPES, _SHAPES_SIDE = 400, 128


class Recipe(NamedTuple):
    """`loss` takes the prior, the photographs, the flat shapes and the step's random numbers."""

    name: str
    loss: Callable[[Prior, Sequence[Tensor], Sequence[Tensor], Random], Tensor]
    schedule: Schedule
    first_stages: list[int]  # of tnrd-mixed
    learning_rate: float


class _Learning(Prior):
    def __init__(self, weights: Weights, schedule: Schedule) -> None:
        self._weights, self.schedule = weights, schedule

    def denoise(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        assert sigma is not None
        return run_stages(images[:, 0], sigma, *self._weights)[:, None], warm_start


def train_through_steps(
    recipe: Recipe, photographs: Sequence[Tensor], output: Path, steps: int
) -> None:
    generator = torch.Generator().manual_seed(0)
    shapes = [draw_shapes(_SHAPES_SIDE, generator) for _ in range(_SHAPES)]
    model = _from_stages(TNRD.load(shipped("tnrd-mixed")), recipe.first_stages)
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99))
    checkpoint = output.with_name(output.name + ".checkpoint")
    settings = {"steps": steps, "loss": recipe.name, "images": _fingerprint(photographs)}
    first = _resume(checkpoint, settings, model, optimizer) if checkpoint.exists() else 0
    for step in track(range(first, steps), "Training"):
        optimizer.zero_grad()
        prior = _Learning(model(), recipe.schedule)
        recipe.loss(prior, photographs, shapes, Random(step)).backward()
        schedule = min((step + 1) / 50, (1 + math.cos(math.pi * step / steps)) / 2)
        optimizer.param_groups[0]["lr"] = recipe.learning_rate * schedule
        if torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
            optimizer.step()
        if (step + 1) % _STEPS_BETWEEN_CHECKPOINTS == 0:
            _save(checkpoint, settings, step + 1, model, optimizer)
    TNRD(*model()).save(output)
    checkpoint.unlink(missing_ok=True)


def patch(images: Sequence[Tensor], size: int, draw: Random) -> Tensor:
    """One that shows something, if a few tries find it."""
    for _ in range(20):
        image = draw.choice(images)
        top, left = (draw.randrange(side - size + 1) for side in image.shape)
        part = image[top : top + size, left : left + size].rot90(draw.randrange(4))
        if part.std() > 0.04:
            break
    return part.T if draw.random() < 0.5 else part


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
