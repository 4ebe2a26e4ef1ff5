"""Damped, weighted least squares, and the conjugate gradients that solve it for any operator."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.vectors import descend, dot, ratio, squared_norm
from .autograd_products import Map
from .preconditioner import Preconditioner

# Picked on crops of training photographs and on random shapes.
_PLAIN_LIMITS, _PRECONDITIONED_LIMITS = (30, 1e-3), (20, 5e-3)
_SURER = 6  # the factor on that share where the preconditioner is exact but for the data's edge
_STEPS_BETWEEN_RESTARTS = 6  # longer runs amplify rounding, which spoils their gradients


@dataclass(frozen=True)
class LeastSquares:
    """Find the u that minimises ⟨r, W r⟩ + damping·‖u − anchor‖², where r = G(u) − data.

    Images and data have the batch on their first axis, and numbers are (N,).

    Attributes:
        start: the best guess so far.
        tolerance: the ⟨r, W r⟩ of pure noise. Gains far below it are not worth a search.
        weigh: applies W, which is self-adjoint; None if W is the identity.
        is_unweighted: the problems for which `weigh` changes nothing, if any are known.
        gain: about the mean eigenvalue of GᵀWG.
        warm_start: that of the `Fit` of the task before, whose anchor was near this one.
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
    warm_start: Tensor | None = None
    limits: tuple[int, float] | None = None


class Fit(NamedTuple):
    """A solution u, its ⟨r, W r⟩ if that came for free, and what shortens the next search."""

    image: Tensor
    misfit: Tensor | None = None
    warm_start: Tensor | None = None


class _Vectors(NamedTuple):
    """A direction and its G, or an iterate's offset from the anchor and its residual."""

    image: Tensor
    data: Tensor
    weighed: Tensor  # W·data
    multiplier: Tensor | None  # Gᵀ of it is the image


def conjugate_gradients(
    task: LeastSquares,
    residual: Tensor,
    push: Map,
    pull: Map,
    near: Preconditioner | None = None,
    multiplier: Tensor | None = None,
) -> Fit:
    """Search from the start, given its residual and the Jacobian's two products.

    With a `multiplier` y, for which start = anchor + Gᵀy, `near` acts on data and not on images.
    The search then never moves what the data cannot see. Its directions are not conjugate by
    themselves, so each is made so to the one before (Notay's flexible conjugate gradients).

    Each problem stops by itself. A GPU is not asked whether all have, and steps on, masked.
    """
    damping, weigh = task.damping, task.weigh or (lambda r: r)
    most_steps, progress = task.limits or (_PRECONDITIONED_LIMITS if near else _PLAIN_LIMITS)
    enough = progress * task.tolerance
    if multiplier is not None and task.weigh is None:
        enough = _SURER * enough
    elif multiplier is not None and task.is_unweighted is not None:
        enough = torch.where(task.is_unweighted, _SURER * enough, enough)
    restarts = torch.is_grad_enabled() and task.limits is None
    solve = near.inverse(damping, task.gain) if near else lambda x: x
    here = _Vectors(task.start - task.anchor, residual, weigh(residual), multiplier)
    going, last = torch.ones_like(damping, dtype=torch.bool), None
    size = curvature = length = gained = damping
    for step in range(most_steps):
        if here.multiplier is not None:
            uphill = descend(here.weighed, -damping, here.multiplier)
        elif last is None:
            uphill = descend(pull(here.weighed), -damping, here.image)
        else:  # by recurrence, so that it falls below its own rounding and the search ends
            uphill = descend(uphill, length, pull(last.weighed), length * damping, last.image)
        size, previous = squared_norm(uphill), size
        if last:  # the next gain is foreseen from the gradient's fall
            going = going & (gained * size > enough * previous)
            if _is_known_done(going):
                break
        scaled = solve(uphill)
        image, source = (scaled, None) if multiplier is None else (pull(scaled), scaled)
        pushed = push(image)
        new = _Vectors(image, pushed, weigh(pushed), source)
        if last and not (restarts and step % _STEPS_BETWEEN_RESTARTS == 0):
            new = _moved(new, ratio(_inner(new, last, damping), curvature), last)
        curvature = _inner(new, new, damping)
        slope = dot(uphill, new.image) if multiplier is None else _inner(here, new, damping)
        length = going * ratio(slope, curvature)
        here, last, gained = _moved(here, length, new), new, length * slope
        going = going & (gained > enough)
        if _is_known_done(going):
            break
    misfit = dot(here.data, here.weighed).clamp(min=0)
    return Fit(
        task.anchor + here.image, misfit, here.image if multiplier is None else here.multiplier
    )


def _inner(a: _Vectors, b: _Vectors, damping: Tensor) -> Tensor:
    return dot(a.weighed, b.data) + damping * dot(a.image, b.image)


def _moved(x: _Vectors, length: Tensor, along: _Vectors) -> _Vectors:
    """x − length·along."""
    data = descend(x.data, length, along.data)
    weighed = data if x.weighed is x.data else descend(x.weighed, length, along.weighed)
    multiplier = None
    if x.multiplier is not None and along.multiplier is not None:
        multiplier = descend(x.multiplier, length, along.multiplier)
    return _Vectors(descend(x.image, length, along.image), data, weighed, multiplier)


def _is_known_done(going: Tensor) -> bool:
    return going.is_cpu and not torch.compiler.is_compiling() and not going.any()
