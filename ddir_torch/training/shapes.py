"""Random piecewise-flat pictures, for training and for picking constants."""

import math

import torch
from torch import Tensor

from ..kernels.padding import pad


def draw_shapes(side: int, generator: torch.Generator) -> Tensor:
    """Ellipses, boxes, rings and blobs of mixed contrast and edge width, in [0, 1]."""

    def uniform(low: float, high: float) -> float:
        return low + (high - low) * torch.rand((), generator=generator).item()

    def log_uniform(low: float, high: float) -> float:
        return math.exp(uniform(math.log(low), math.log(high)))

    fine = 1 if uniform(0, 1) < 0.35 else 3  # 1 gives hard, stepped edges
    axis = (torch.arange(side * fine) + 0.5) / fine
    picture = torch.full((side * fine, side * fine), uniform(0, 1))
    for _ in range(round(log_uniform(6, 50) * (side / 128) ** 2) + 1):
        angle = uniform(0, math.pi) if uniform(0, 1) < 0.8 else 0.0
        y, x = axis[:, None] - uniform(0, side), axis - uniform(0, side)
        length = log_uniform(2, side / 2)
        along = (x * math.cos(angle) + y * math.sin(angle)) / length
        across = (y * math.cos(angle) - x * math.sin(angle)) / max(length / log_uniform(1, 6), 1)
        kind = uniform(0, 1)
        radius = torch.maximum(along.abs(), across.abs()) if kind < 0.3 else along.hypot(across)
        if kind > 0.75:
            waves = uniform(2, 9) * along + uniform(2, 9) * across
            radius = radius + 0.3 * torch.sin(waves) * torch.cos(uniform(2, 9) * along)
        inside = radius < 1
        if uniform(0, 1) < 0.25:
            inside &= radius > 1 - log_uniform(1.5, 8) / length
        if uniform(0, 1) < 0.6:
            picture[inside] = uniform(0, 1)
        else:
            picture[inside] += math.copysign(log_uniform(0.02, 0.3), uniform(-1, 1))
    picture = picture.view(side, fine, side, fine).mean((1, 3))
    if fine > 1:
        spill = max(uniform(-0.12, 0.18), 0.0)
        taps = torch.tensor([spill, 1 - 2 * spill, spill])
        padded = pad(picture, (1, 1, 1, 1), "symmetric")[None]
        picture = torch.nn.functional.conv2d(padded, torch.outer(taps, taps)[None, None])[0]
    return (picture - picture.min()) / (picture.max() - picture.min()).clamp(min=0.1)
