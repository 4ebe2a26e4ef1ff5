"""The likeliest parameters, of which only those change that the data contradicts."""

from typing import NamedTuple

import torch
from torch import Tensor

from .likelihood import NUISANCES, Likelihood, Slopes

_FACTORS = [1.2**power for power in range(-4, 5)]  # tried on each lone parameter
_MOST_STEPS, _MOST_TRUST, _MOST_TRIES = 20, 4, 3
_ROUGHNESS = 0.01  # of `cost`; a step that raises it by more has left its valley
_LONGEST_STEP = 0.3  # of a parameter's scale
_LONGEST_NUISANCE_STEPS = 2.0, 2.0, 0.5, 0.3
_SETTLED, _LOST = 2, 200  # the fall in −2 log likelihood that a step promises
_VAGUE = 0.35  # of the scale: with a larger standard error, a direction is not determined
_ROUNDING = 10  # times the solves' estimate of their own error
_FAINT = 0.02  # of a direction's effect on the data; one fixed frame among 33 leaves more
_CLEAR = 2  # standard errors, by which the data must contradict a given value


class Fit(NamedTuple):
    """Values and their standard errors, which are infinite where the data determines none."""

    values: Tensor
    errors: Tensor


class _Newton(NamedTuple):
    step: Tensor
    nuisance_step: Tensor  # if θ stayed
    following: Tensor  # how that falls with θ's step
    covariance: Tensor
    fall: float  # of −2 log likelihood


def likeliest(likelihood: Likelihood, given: Tensor, scanned: list[int]) -> Fit:
    """By Fisher scoring from the `given` values (P,), which are in units of their scale.

    The entries in `scanned` first try some multiples, as a distance has many local optima.
    """
    likelihood.start(theta := given)
    for index in scanned:
        trials = [
            theta.index_fill(0, torch.tensor(index, device="cpu"), f * given[index])
            for f in _FACTORS
        ]
        theta = min(trials, key=likelihood.cost)

    longest = given.new_tensor(_LONGEST_NUISANCE_STEPS)
    trust, taken, last, cost = 1.0, 1.0, 0 * given, likelihood.cost(theta)
    for _ in range(_MOST_STEPS):
        newton = _newton(likelihood.slopes(theta), theta, given)
        # Where the curvature was misjudged, the new step repeats or undoes a share of the last.
        repeated = float(newton.step @ last / (last @ last)) if last.any() else 0
        trust = min(max(taken / max(1 - repeated, 1e-3), trust / 2), 2 * trust, _MOST_TRUST)
        last, taken = newton.step, min(trust, float(_LONGEST_STEP / newton.step.abs().max()))
        if newton.fall < _SETTLED:
            return _contradicted(given, theta + min(taken, 1) * newton.step, newton.covariance)
        for _ in range(_MOST_TRIES):
            change = newton.nuisance_step - taken * newton.following @ newton.step
            change /= (change / longest).abs().amax(1, keepdim=True).clamp(min=1)
            likelihood.move(change)
            if (reached := likelihood.cost(theta + taken * newton.step)) < cost + _ROUGHNESS:
                theta, cost = theta + taken * newton.step, reached
                break
            likelihood.move(-change)
            trust = taken = taken / 3
        else:  # θ is at a limit of the model's, or the nuisances went too far
            likelihood.move(change / 2)
    if newton.fall > _LOST:
        return Fit(given, torch.full_like(given, torch.inf))
    return _contradicted(given, theta, newton.covariance)


def _newton(slopes: Slopes, theta: Tensor, given: Tensor) -> _Newton:
    """In the directions that the data does not determine, θ returns to the given values."""
    own, shared = slice(NUISANCES), slice(NUISANCES, None)
    gradient, curvature = slopes.gradient[..., None], slopes.curvature
    # Levenberg's damping, which fades with the gradient.
    damping = 1 + slopes.gradient[:, own].abs() / given.new_tensor(_LONGEST_NUISANCE_STEPS) / 4
    inverse = (curvature[:, own, own] + damping.diag_embed()).inverse()
    alone, following = inverse @ gradient[:, own], inverse @ curvature[:, own, shared]
    slope = (gradient[:, shared] - curvature[:, shared, own] @ alone).sum(0)[:, 0]
    information = (curvature[:, shared, shared] - curvature[:, shared, own] @ following).sum(0)

    free = _unmimicked(slopes, information)
    values, directions = torch.linalg.eigh(free @ information @ free)
    rounding = slopes.rounding[:, shared].sum(0) @ directions.square()
    is_determined = values > 2 / _VAGUE**2 + _ROUNDING * rounding
    known, unknown = directions[:, is_determined], directions[:, ~is_determined]
    covariance = known * (2 / values[is_determined]) @ known.T
    step = -covariance @ slope / 2
    relative = 1 / (given.abs() + 0.01)  # so that a reference frame's shift of 0 stays
    step -= unknown @ (relative[:, None] * unknown).pinverse() @ (relative * (theta + step - given))
    fall = (gradient[:, own] * alone).sum() / 2 + step @ information @ step / 2
    return _Newton(step, -alone[..., 0], following, covariance, float(fall))


def _unmimicked(slopes: Slopes, information: Tensor) -> Tensor:
    """The projection away from the directions that only move the images, as a common shift does.

    The frame's edge and an interpolation's blur seem to determine those, and do not.
    """
    sizes, axes = torch.linalg.eigh(slopes.effect)
    axes = axes * sizes.clamp(min=1e-6 * sizes.max() + 1e-30).rsqrt()
    shares, directions = torch.linalg.eigh(axes.T @ slopes.mimicked @ axes)
    directions = axes @ directions
    is_faint = (directions * (information @ directions)).sum(0) < _FAINT
    moving = directions[:, shares > torch.where(is_faint, 0.5, 1 - _FAINT)]
    return torch.eye(len(sizes), device="cpu") - moving @ moving.pinverse()


def _contradicted(given: Tensor, best: Tensor, covariance: Tensor) -> Fit:
    """The best values, on the condition that those which may be right stay as given."""
    # The simulation's noise adds as much as the data's.
    errors, moved = (2 * covariance.diagonal()).sqrt(), best - given
    share = (covariance @ covariance.pinverse()).diagonal()  # of each, in the determined directions
    is_determined = share > 0.1
    stays = ~is_determined | (moved.abs() < _CLEAR * errors)
    held = stays & is_determined
    best = best - covariance[:, held] @ covariance[held][:, held].pinverse() @ moved[held]
    return Fit(given.where(stays, best), errors.where(is_determined, torch.inf))
