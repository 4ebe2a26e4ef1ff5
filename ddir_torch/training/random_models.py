"""Random forward models of every sort, to train the prior for models of which nothing is known."""

import math
from collections.abc import Callable, Sequence
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.vectors import each
from ..operators.autograd_products import Map
from ..operators.base import Operator
from .inverse_problems import defocus, frequencies, gaussian, scan, shake


class Parts(NamedTuple):
    """Of one model, in the order in which they act. None changes nothing."""

    sensitivities: Tensor | None = None  # of two sensors
    gains: Tensor | None = None  # at each frequency
    kept: Tensor | None = None
    saturated: tuple[float, float] = 0.0, 0.0  # the shares of the data, at its bottom and its top


class RandomModels(Operator):
    """For each problem: two sensors' sensitivities, a filter, a mask and a saturation."""

    def __init__(self, parts: Sequence[Parts], truth: Tensor) -> None:
        super().__init__()
        ones = torch.ones_like(truth[0])
        one_sensor = torch.cat([ones, 0 * ones])

        def stacked(values: list[Tensor | None], default: Tensor) -> Tensor:
            return torch.stack([default if x is None else x.expand_as(default) for x in values])

        self._sensitivities = stacked([x.sensitivities for x in parts], one_sensor)
        self._gains = stacked([x.gains for x in parts], ones)[..., : truth.shape[-1] // 2 + 1]
        self._kept = stacked([x.kept for x in parts], ones)
        shares = torch.tensor([x.saturated for x in parts])
        ordered = self._linear(truth)[:, 0].flatten(1).sort().values
        ranks = (shares * ordered.shape[1]).long()
        low, high = ordered.gather(1, ranks[:, :1]), ordered.flip(1).gather(1, ranks[:, 1:])
        # Not quite at a flat area's own level, which would leave the data no contrast.
        margin = 0.1 * (ordered[:, -1:] - ordered[:, :1])
        self._low = each((low + margin).where(shares[:, :1] > 0, -torch.inf)[:, 0])
        self._high = each((high - margin).where(shares[:, 1:] > 0, torch.inf)[:, 0])

    def forward(self, images: Tensor) -> Tensor:
        return self._linear(images).clamp(self._low, self._high)

    def linearize(self, images: Tensor) -> tuple[Map, Map]:
        light = self._linear(images.detach())
        seen = self._kept * (light > self._low) * (light < self._high)
        return (
            lambda x: seen * self._filtered(self._sensitivities * x),
            lambda r: (self._sensitivities * self._filtered(seen * r)).sum(1, keepdim=True),
        )

    def _linear(self, images: Tensor) -> Tensor:
        return self._kept * self._filtered(self._sensitivities * images)

    def _filtered(self, images: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(images) * self._gains, images.shape[-2:])


Kind = Callable[[int, Random], Parts]


def noise_alone(side: int, draw: Random) -> Parts:
    return Parts()


def blur(side: int, draw: Random) -> Parts:
    return Parts(gains=draw.choice([gaussian, gaussian, defocus, shake, scan])(side, draw))


def gaps(side: int, draw: Random) -> Parts:
    return Parts(kept=(_uniform(draw, side, side) < draw.uniform(0.15, 0.8)).float())


def coarse_grid(side: int, draw: Random) -> Parts:
    kept = torch.zeros(side, side)
    kept[::2, ::2] = 1
    return Parts(gains=_soft(side, draw.uniform(0.4, 1.2)), kept=kept)


def compressed(side: int, draw: Random) -> Parts:
    """Random signs spread every pixel over all frequencies, of which some are kept."""
    signs = _uniform(draw, 2, side, side).sub(0.5).sign()
    signs[1] = 0
    chance = _uniform(draw, side, side)
    gains = _even(chance) < draw.uniform(0.1, 0.3)
    return Parts(sensitivities=signs, gains=gains.float())


def coils(side: int, draw: Random) -> Parts:
    """Two smooth sensitivities, and some lines of the spectrum."""
    ramp, angle = torch.linspace(-1, 1, side), draw.uniform(0, math.pi)
    along = ramp * math.cos(angle) + ramp[:, None] * math.sin(angle)
    sensitivities = torch.stack([torch.exp(-0.4 * (along - end) ** 2) for end in (-1, 1)])
    is_central = frequencies(side)[0].abs() < draw.uniform(0.03, 0.1)
    lines = _even(_uniform(draw, side, 1)) < draw.uniform(0.1, 0.3)
    gains = (lines | is_central).float()
    return Parts(sensitivities, gains.T if draw.random() < 0.5 else gains)


def propagation(side: int, draw: Random) -> Parts:
    """Phase contrast hardly shows broad shapes. A little absorption keeps the mean."""
    turn = draw.uniform(10, 80) * torch.hypot(*frequencies(side)) ** 2
    return Parts(gains=turn.sin() + draw.uniform(0.01, 0.05))


def saturation(side: int, draw: Random) -> Parts:
    shares = [draw.uniform(0.02, 0.25) * (draw.random() < 0.75) for _ in range(2)]
    return Parts(gains=_soft(side, draw.uniform(0.3, 1.8)), saturated=(shares[0], shares[1]))


KINDS: tuple[Kind, ...] = (
    noise_alone,
    blur,
    gaps,
    coarse_grid,
    compressed,
    coils,
    propagation,
    saturation,
)


def _soft(side: int, width: float) -> Tensor:
    return torch.exp(-2 * (math.pi * width * torch.hypot(*frequencies(side))) ** 2)


def _uniform(draw: Random, *shape: int) -> Tensor:
    return torch.rand(shape, generator=torch.Generator().manual_seed(draw.getrandbits(32)))


def _even(values: Tensor) -> Tensor:
    """The same at opposite frequencies, as a real filter is."""
    return values.minimum(values.flip(0, 1).roll((1, 1), (0, 1)))
