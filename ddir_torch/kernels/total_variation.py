"""The proximal map of isotropic total variation with forward differences."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from . import native


def prox(
    planes: Tensor, weights: Tensor, iterations: int, dual: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """argmin ½‖u − f‖² + weight·TV(u), for planes f (P, H, W) and weights (P,).

    Chambolle's projection on the dual problem, with Beck and Teboulle's momentum. The count is
    fixed, so no plane waits for another and a GPU never reports back. Given a `dual` (P, 2, H, W)
    to start from, it returns the last one too.
    """
    weights = weights.clamp(min=2 * torch.finfo(weights.dtype).tiny ** 0.5)
    momenta, given = _momenta(iterations), () if dual is None else (dual,)
    if kernel := native.find_without_gradient("total_variation", "prox", planes, weights, *given):
        out = planes.new_empty(planes.shape)
        last = None if dual is None else dual.new_empty(dual.shape)
        start, end = (0 if part is None else part for part in (dual, last))
        sizes = *planes.shape, iterations
        kernel(planes, weights, planes.new_tensor(momenta), start, out, end, *sizes)
        return out, last
    weights = weights[:, None, None, None]
    last = ahead = planes.new_zeros(len(planes), 2, *planes.shape[1:]) if dual is None else dual
    for momentum in momenta:
        moved = torch.add(ahead, _gradient(planes + _divergence(ahead)), alpha=0.125)
        moved = moved * (weights * moved.square().sum(1, True).clamp(min=weights**2).rsqrt())
        last, ahead = moved, torch.lerp(last, moved, 1 + momentum)
    return planes + _divergence(last), None if dual is None else last


def _momenta(iterations: int) -> list[float]:
    t, momenta = 1.0, []
    for _ in range(iterations):
        previous, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        momenta.append((previous - 1) / t)
    return momenta


def _gradient(u: Tensor) -> Tensor:
    return torch.stack([u.diff(dim=2, append=u[:, :, -1:]), u.diff(dim=1, append=u[:, -1:])], 1)


def _divergence(p: Tensor) -> Tensor:
    return p.sum(1) - functional.pad(p[:, 0], (1, -1)) - functional.pad(p[:, 1], (0, 0, 1, -1))
