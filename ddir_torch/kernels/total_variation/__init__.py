"""The proximal map of isotropic total variation with forward differences."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .. import buffers, native
from ..dispatch import Job


def prox(
    planes: Tensor, weights: Tensor, iterations: int, dual: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """argmin ½‖u − f‖² + weight·TV(u), for planes f (P, H, W) and weights (P,).

    Chambolle's projection on the dual problem, with Beck and Teboulle's momentum. The count is
    fixed, so no plane waits for another and a GPU never reports back. Given a `dual` (P, 2, H, W)
    to start from, it returns the last one too.
    """
    out, last = _prox(planes, weights, iterations, dual)
    return out, None if dual is None else last


def least_weight(dtype: torch.dtype) -> float:
    """Its square is still a normal number."""
    return 2 * torch.finfo(dtype).tiny ** 0.5


def _reference(
    planes: Tensor, weights: Tensor, iterations: int, dual: Tensor | None
) -> tuple[Tensor, Tensor]:
    weights = weights.clamp(min=least_weight(weights.dtype))[:, None, None, None]
    last = ahead = planes.new_zeros(len(planes), 2, *planes.shape[1:]) if dual is None else dual
    for momentum in momenta(iterations):
        moved = torch.add(ahead, _gradient(planes + _divergence(ahead)), alpha=0.125)
        moved = moved * (weights * moved.square().sum(1, True).clamp(min=weights**2).rsqrt())
        last, ahead = moved, torch.lerp(last, moved, 1 + momentum)
    return planes + _divergence(last), planes.new_empty(0) if dual is None else last


def _empty(
    planes: Tensor, weights: Tensor, iterations: int, dual: Tensor | None
) -> tuple[Tensor, Tensor]:
    last = buffers.empty(planes, (0,) if dual is None else dual.shape)
    return buffers.empty(planes, planes.shape), last


def _cpu(
    planes: Tensor, weights: Tensor, iterations: int, dual: Tensor | None
) -> tuple[Tensor, Tensor]:
    out, last = _empty(planes, weights, iterations, dual)
    inputs = planes, weights.clamp(min=least_weight(weights.dtype))
    tensors = *inputs, planes.new_tensor(momenta(iterations)), dual, out, last
    native.call("total_variation", "prox", *tensors, *planes.shape, iterations)
    return out, last


def _example(random: Any) -> tuple[Any, ...]:
    planes, weights = random(2, 11, 70), random(2) / 4
    return planes, weights, 3, _gradient(planes) / 8


_prox = Job(
    "tv_prox",
    _reference,
    fake=_empty,
    example=_example,
    cpu=_cpu,
    triton="total_variation.gpu.prox",
)


def momenta(iterations: int) -> list[float]:
    t, found = 1.0, []
    for _ in range(iterations):
        previous, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        found.append((previous - 1) / t)
    return found


def _gradient(u: Tensor) -> Tensor:
    return torch.stack([u.diff(dim=2, append=u[:, :, -1:]), u.diff(dim=1, append=u[:, -1:])], 1)


def _divergence(p: Tensor) -> Tensor:
    return p.sum(1) - functional.pad(p[:, 0], (1, -1)) - functional.pad(p[:, 1], (0, 0, 1, -1))
