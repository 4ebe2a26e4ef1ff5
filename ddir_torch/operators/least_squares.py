"""Damped, weighted least squares, and the conjugate gradients that solve it for any operator."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.vectors import descend, dot, each, ratio, squared_norm
from .autograd_products import Map
from .preconditioner import Preconditioner

# Picked on crops of training photographs and on random shapes.
_PLAIN_LIMITS, _PRECONDITIONED_LIMITS = (30, 1e-3), (10, 2e-3)
_STEPS_BETWEEN_RESTARTS = 6  # longer runs amplify rounding, which spoils their gradients


@dataclass(frozen=True)
class LeastSquares:
    """Find the u that minimises ⟨r, W r⟩ + damping·‖u − anchor‖², where r = G(u) − data.

    Images and data have the batch on their first axis, and numbers are (N,).

    Attributes:
        start: where a search begins.
        tolerance: the ⟨r, W r⟩ of pure noise. Gains far below it are not worth a search.
        weigh: applies W, which is self-adjoint; None if W is the identity.
        is_unweighted: the problems for which `weigh` changes nothing, if any are known.
        gain: about the mean eigenvalue of GᵀWG.
        predicted: G(start), if it is at hand.
        limits: the most iterations, and the share of `tolerance` that one must gain to earn
            another; by default a rough search, as one step of a method needs.
    """

    data: Tensor
    anchor: Tensor
    damping: Tensor
    start: Tensor
    tolerance: Tensor
    weigh: Map | None = None
    is_unweighted: Tensor | None = None
    gain: Tensor | None = None
    predicted: Tensor | None = None
    limits: tuple[int, float] | None = None


class Fit(NamedTuple):
    """A solution u and its ⟨r, W r⟩, which may be None if it did not come for free."""

    image: Tensor
    misfit: Tensor | None = None


def conjugate_gradients(
    task: LeastSquares, residual: Tensor, push: Map, pull: Map, near: Preconditioner | None = None
) -> tuple[Tensor, Tensor]:
    """The solution and its misfit, from the start's residual and the Jacobian's two products.

    Each problem stops by itself. A GPU is not asked whether all have, and steps on, masked.
    """
    u, damping, weigh = task.start, task.damping, task.weigh or (lambda r: r)
    most_steps, progress = task.limits or (
        _PLAIN_LIMITS if near is None else _PRECONDITIONED_LIMITS
    )
    enough, solve = progress * task.tolerance, near and near.inverse(damping, task.gain)
    downhill = (task.anchor - u).mul_(each(damping, u)).sub_(pull(weigh(residual)))
    direction, size = torch.zeros_like(u), torch.zeros_like(damping)
    going, slope = torch.ones_like(damping, dtype=torch.bool), squared_norm(downhill)
    for step in range(most_steps):
        if torch.is_grad_enabled() and step % _STEPS_BETWEEN_RESTARTS == 0:
            direction = torch.zeros_like(u)
        scaled = solve(downhill) if solve else downhill
        size, previous = dot(downhill, scaled), size
        direction = descend(scaled, going * ratio(-size, previous), direction)
        pushed = push(direction)
        weighed = weigh(pushed)
        length = going * ratio(size, dot(pushed, weighed) + damping * squared_norm(direction))
        u, residual = descend(u, -length, direction), descend(residual, -length, pushed)
        going = going & (length * size > enough)
        if _is_known_done(going) or step + 1 == most_steps:
            break
        downhill = descend(downhill, length, pull(weighed), length * damping, direction)
        slope, steeper = squared_norm(downhill), slope
        going = going & (length * size * slope > enough * steeper)  # the next gain, foreseen
        if _is_known_done(going):
            break
    return u, dot(residual, weigh(residual)).clamp(min=0)


def _is_known_done(going: Tensor) -> bool:
    return going.is_cpu and not torch.compiler.is_compiling() and not going.any()
