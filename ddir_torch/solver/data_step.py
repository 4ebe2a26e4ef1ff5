"""The default method's data step: iterated Tikhonov, or Levenberg–Marquardt if G is not linear."""

import torch
from torch import Tensor

from ..kernels.vectors import descend, dot, each, ratio, squared_norm
from .problem import Problem

# The most conjugate-gradient steps, and the share of δ² by which one must lower the objective to
# earn another.
_PLAIN_LIMITS, _PRECONDITIONED_LIMITS = (30, 1e-3), (10, 1e-2)
_STEPS_BETWEEN_RESTARTS = 6  # longer runs amplify rounding, which spoils their gradients


def data_step(
    problem: Problem, start: Tensor, anchor: Tensor, damping: Tensor, gain: Tensor
) -> tuple[Tensor, Tensor]:
    """The u within the bounds nearest argmin ‖G(u) − v‖² + damping·‖u − anchor‖², and ‖G(u) − v‖².

    It comes in closed form, or is searched for from `start`.
    """
    diagonal, target = problem.diagonal, problem.transformed_data
    if diagonal is None or target is None:
        u = _conjugate_gradients(problem, start, anchor, damping, gain)
    else:
        u, residual_squared = diagonal.fit(anchor, target, damping)
        if torch.is_grad_enabled() or not diagonal.is_exact:  # the PSF's gradient comes this way
            pulled = problem.operator.vjp(u, problem.residual(u)[0])
            u = u + diagonal.solve(each(damping) * (anchor - u) - pulled, damping)
        elif diagonal.holds is None and problem.bounds is None:
            return u, residual_squared
        if diagonal.holds is not None:
            searched = _conjugate_gradients(problem, start, anchor, damping, gain)
            u = torch.where(each(diagonal.holds), u, searched)
    u = problem.project(u)
    return u, problem.residual(u)[1]


def mean_gain(problem: Problem, image: Tensor) -> Tensor:
    """The mean eigenvalue of G'ᵀG', from the diagonal or one fixed random probe. Never 0."""
    diagonal = problem.diagonal
    if diagonal is None:
        gain = _probed_gain(problem, image)
    elif diagonal.holds is None:
        gain = diagonal.gain.expand(len(image))
    else:
        gain = torch.where(diagonal.holds, diagonal.gain, _probed_gain(problem, image))
    return gain.masked_fill(gain == 0, 1)


def _probed_gain(problem: Problem, image: Tensor) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    signs = torch.randint(2, image.shape[1:], generator=generator, dtype=torch.int8) * 2 - 1
    probe = signs.to(image).expand_as(image)
    return squared_norm(problem.operator._linearize(image)[0](probe)) / image[0].numel()


def _conjugate_gradients(
    problem: Problem, u: Tensor, anchor: Tensor, damping: Tensor, gain: Tensor
) -> Tensor:
    """G is linearised at `u`. Each problem stops by itself; a GPU steps on, masked, unasked."""
    push, pull = problem.operator._linearize(u)
    near = problem.preconditioner
    downhill = (anchor - u).mul_(each(damping)).sub_(pull(problem.residual(u)[0]))
    direction, size = torch.zeros_like(u), torch.zeros_like(damping)
    going = torch.ones_like(damping, dtype=torch.bool)
    most_steps, progress = _PLAIN_LIMITS if near is None else _PRECONDITIONED_LIMITS
    enough = progress * problem.delta**2
    for step in range(most_steps):
        if torch.is_grad_enabled() and step % _STEPS_BETWEEN_RESTARTS == 0:
            direction = torch.zeros_like(u)
        scaled = downhill
        if near is not None:
            scaled = near.solve(downhill, damping / gain * near.eigenvalues.mean())
        size, previous = dot(downhill, scaled), size
        direction = descend(scaled, going * ratio(-size, previous), direction, spare=direction)
        pushed = push(direction)
        length = going * ratio(size, squared_norm(pushed) + damping * squared_norm(direction))
        u = descend(u, -length, direction, spare=u if step else None)
        going = going & (length * size > enough)
        if going.is_cpu and not torch.compiler.is_compiling() and not going.any():
            break
        terms = length, pull(pushed), length * damping, direction
        downhill = descend(downhill, *terms, spare=downhill)
    return u
