"""Damped, weighted least squares, and the conjugate gradients that solve it for any operator."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.elementwise import Flags, Samples, Scalars, Sums, elementwise
from ..kernels.vectors import as_real, descend, dot, ratio, squared_norm
from .autograd_products import Map
from .preconditioner import Preconditioner

# Picked on crops of training photographs and on random shapes.
_PLAIN_LIMITS, _PRECONDITIONED_LIMITS, _DUAL_LIMITS = (30, 1e-3), (10, 1e-2), (20, 5e-3)
_SURER = 6  # the factor on that share where the preconditioner is exact but for the data's edge
_STEPS_BETWEEN_RESTARTS = 4  # longer runs amplify rounding, which spoils their gradients
_LEAST_NEW = 1e-4  # of a direction's curvature; if conjugation leaves less, it leaves rounding


@dataclass(frozen=True)
class LeastSquares:
    """Find the u that minimises ⟨r, W r⟩ + damping·‖u − anchor‖², where r = G(u) − data.

    Images and data have the batch on their first axis, and numbers are (N,).

    Attributes:
        start: the best guess so far.
        tolerance: the ⟨r, W r⟩ of pure noise. Gains far below it are not worth a search.
        weigh: applies W, which is self-adjoint; None if W is the identity.
        weights: each sample's, if W is known to be no more than those.
        gain: about the mean eigenvalue of GᵀWG.
        warm_start: that of the `Fit` of the task before, whose anchor was near this one.
        limits: the most iterations, and the share of `tolerance` that one must gain to earn
            another; by default a rough search, as one step of a method needs.
        near: a filter near GᵀWG that was measured, in the place of the operator's own.
    """

    data: Tensor
    anchor: Tensor
    damping: Tensor
    start: Tensor
    tolerance: Tensor
    weigh: Map | None = None
    weights: Tensor | None = None
    gain: Tensor | None = None
    warm_start: Tensor | None = None
    limits: tuple[int, float] | None = None
    near: Preconditioner | None = None

    @property
    def is_unweighted(self) -> Tensor | None:
        """The problems for which `weigh` changes nothing, if that can be told."""
        return None if self.weights is None else (self.weights == 1).flatten(1).all(1)


class Fit(NamedTuple):
    """A solution u, its ⟨r, W r⟩ if that came for free, and what shortens the next search."""

    image: Tensor
    misfit: Tensor | None = None
    warm_start: Tensor | None = None


class _Direction(NamedTuple):
    unknowns: Tensor  # of the image, or of the multiplier
    data: Tensor  # what it adds to the residual
    weighed: Tensor  # W·data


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

    Each problem stops by itself, and goes on masked until all have.
    """
    damping, weigh, is_dual = task.damping, task.weigh or _same, multiplier is not None
    usual = _DUAL_LIMITS if is_dual else _PRECONDITIONED_LIMITS if near else _PLAIN_LIMITS
    most_steps, progress = task.limits or usual
    enough = progress * task.tolerance
    # What a fidelity's own unknowns nearly explain, such as a ring, gains little and comes last.
    is_diagonal = task.weigh is None or task.weights is not None
    forcing = near.forcing if near and is_diagonal and not task.limits else 0
    if is_dual and task.weigh is None:
        enough = _SURER * enough
    elif is_dual and task.is_unweighted is not None:
        enough = torch.where(task.is_unweighted, _SURER * enough, enough)
    restarts = torch.is_grad_enabled() and task.limits is None
    may_ask = not torch.compiler.is_compiling()
    solve = near.inverse(damping, task.gain, task.weights) if near else _same
    # The multiplier's gradient is taken before Gᵀ, and its directions pass through Gᵀ instead.
    to_unknowns, to_image = (_same, pull) if is_dual else (pull, _same)

    unknowns = task.start - task.anchor if multiplier is None else multiplier
    uphill = descend(to_unknowns(weigh(residual)), -damping, unknowns)
    size, last, curvature = squared_norm(uphill), None, damping
    going = torch.ones_like(damping, dtype=torch.bool)
    for step in range(most_steps):
        scaled = solve(uphill)
        pushed = push(to_image(scaled))
        new = _Direction(scaled, pushed, weigh(pushed))
        if last is None or (restarts and step % _STEPS_BETWEEN_RESTARTS == 0):
            last, curvature = new, torch.zeros_like(damping)
        products = _inner_products(new, last, uphill, damping, is_dual)
        share, length, curvature, gained, enough, going = _line_search(
            *products, curvature, enough, forcing, going
        )
        unknowns, along = _conjugate_move(unknowns, scaled, last.unknowns, share, length)
        if task.weigh:
            moving = residual, pushed, last.data, new.weighed, last.weighed
            residual, pushed, weighed = _weighted_move(*moving, share, length)
        else:
            residual, pushed = _conjugate_move(residual, pushed, last.data, share, length)
            weighed = pushed
        last = _Direction(along, pushed, weighed)
        if step + 1 == most_steps or (may_ask and not going.any()):
            break
        # By recurrence, so that it falls below its own rounding and the search ends.
        uphill, smaller = _next_gradient(uphill, length, to_unknowns(weighed), damping, along)
        if is_dual:  # it converges so fast that the step which would show it is half the work
            going, size = _foresees_gain(gained, smaller, size, enough, going), smaller
            if may_ask and not going.any():
                break
    origin, offset = task.anchor, unknowns
    if multiplier is not None:
        origin, offset = task.start, pull(unknowns - multiplier)
    return Fit(origin + offset, dot(residual, weigh(residual)).clamp(min=0), unknowns)


def _same(x: Tensor) -> Tensor:
    return x


def _inner_products(
    new: _Direction, last: _Direction, uphill: Tensor, damping: Tensor, is_dual: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor | None, Tensor | None]:
    """The curvatures of `new` with itself and with `last`, and the slopes along both.

    Then come the data's parts of those curvatures, unless they are included.
    """
    if is_dual:  # ⟨Gᵀa, Gᵀb⟩ = ⟨a, GGᵀb⟩, so no image is needed
        terms = new.unknowns, new.weighed, damping, uphill, new.data, last.data
        return *_search_products(*terms), None, None
    own = _search_products(new.unknowns, None, damping, uphill, new.unknowns, last.unknowns)
    return *own, *_data_products(*map(as_real, (new.weighed, new.data, last.data)))


@elementwise
def _data_products(weighed: Samples, new: Samples, last: Samples) -> tuple[Sums, Sums]:
    return weighed * new, weighed * last


@elementwise
def _search_products(
    step: Samples,
    weighed: Samples | None,
    damping: Scalars,
    uphill: Samples,
    new: Samples,
    last: Samples,
) -> tuple[Sums, Sums, Sums, Sums]:
    bent = damping * step if weighed is None else damping * step + weighed
    return bent * new, bent * last, uphill * new, uphill * last


@elementwise
def _line_search(
    own: Scalars,
    mixed: Scalars,
    slope: Scalars,
    last_slope: Scalars,
    own_in_data: Scalars | None,
    mixed_in_data: Scalars | None,
    last_curvature: Scalars,
    enough: Scalars,
    forcing: float,
    going: Flags,
) -> tuple[Scalars, Scalars, Scalars, Scalars, Scalars, Flags]:
    """The share of the last direction to take out, and the exact step along what is left."""
    if own_in_data is not None and mixed_in_data is not None:
        own, mixed = own + own_in_data, mixed + mixed_in_data
    share = ratio(mixed, last_curvature)
    share = torch.where(going & (own - share * mixed > _LEAST_NEW * own), share, 0)
    curvature, slope = own - share * mixed, slope - share * last_slope
    length = torch.where(going, ratio(slope, curvature), 0)
    gained = length * slope
    goes_on = going & (gained > enough)
    return share, length, curvature, gained, enough + forcing * gained, goes_on


@elementwise
def _conjugate_move(
    x: Samples, new: Samples, last: Samples, share: Scalars, length: Scalars
) -> tuple[Samples, Samples]:
    along = new - share * last
    return x - length * along, along


@elementwise
def _weighted_move(
    residual: Samples,
    new: Samples,
    last: Samples,
    new_weighed: Samples,
    last_weighed: Samples,
    share: Scalars,
    length: Scalars,
) -> tuple[Samples, Samples, Samples]:
    along = new - share * last
    return residual - length * along, along, new_weighed - share * last_weighed


@elementwise
def _next_gradient(
    uphill: Samples, length: Scalars, pulled: Samples, damping: Scalars, along: Samples
) -> tuple[Samples, Sums]:
    uphill = uphill - length * (pulled + damping * along)
    return uphill, uphill * uphill


@elementwise
def _foresees_gain(
    gained: Scalars, size: Scalars, last_size: Scalars, enough: Scalars, going: Flags
) -> Flags:
    """The next gain is foreseen from the fall of the gradient's squared norm."""
    return going & (gained * size > enough * last_size)
