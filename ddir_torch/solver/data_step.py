"""The default method's data step: iterated Tikhonov, or Levenberg–Marquardt if G is not linear."""

import torch
from torch import Tensor

from ..kernels.vectors import descend, dot, each, ratio, squared_norm
from .problem import Problem, State

# The most conjugate-gradient steps, and the share of δ² by which one must lower the objective to
# earn another.
_PLAIN_LIMITS, _PRECONDITIONED_LIMITS = (30, 1e-3), (10, 1e-2)
_STEPS_BETWEEN_RESTARTS = 6  # longer runs amplify rounding, which spoils their gradients


def data_step(
    problem: Problem, state: State, start: Tensor, anchor: Tensor, damping: Tensor, gain: Tensor
) -> Tensor:
    """argmin ‖G(u) − v‖² + damping·‖u − anchor‖²: in closed form, or searched for from `start`."""
    spectrum = problem.spectrum
    if spectrum is None or spectrum.exact is False:
        return _conjugate_gradients(problem, start, anchor, damping, gain)
    # Solved for the change, whose rounding errors are as small as the residual.
    u = state.image
    downhill = each(damping) * (anchor - u) - problem.operator.vjp(u, state.residual)
    u = u + spectrum.solve(downhill, damping)
    if torch.is_grad_enabled():  # solving again changes nothing, but brings the exact gradient
        downhill = each(damping) * (anchor - u) - problem.operator.vjp(u, problem.residual(u)[0])
        u = u + spectrum.solve(downhill, damping)
    if spectrum.exact is True:
        return u
    searched = _conjugate_gradients(problem, start, anchor, damping, gain)
    return torch.where(each(spectrum.exact), u, searched)


def mean_gain(problem: Problem, image: Tensor) -> Tensor:
    """The mean eigenvalue of G'ᵀG', from one fixed random probe. Never 0."""
    generator = torch.Generator().manual_seed(0)
    signs = torch.randint(2, image.shape[1:], generator=generator, dtype=torch.int8) * 2 - 1
    probe = signs.to(image).expand_as(image)
    gain = squared_norm(problem.operator._linearize(image)[0](probe)) / image[0].numel()
    return gain.masked_fill(gain == 0, 1)


def _conjugate_gradients(
    problem: Problem, u: Tensor, anchor: Tensor, damping: Tensor, gain: Tensor
) -> Tensor:
    """G is linearised at `u`. Each problem stops by itself; a GPU steps on, masked, unasked."""
    push, pull = problem.operator._linearize(u)
    spectrum = problem.spectrum
    if spectrum is not None and spectrum.exact is not False:
        spectrum = None
    downhill = each(damping) * (anchor - u) - pull(problem.residual(u)[0])
    direction, size = torch.zeros_like(u), torch.zeros_like(damping)
    going = torch.ones_like(damping, dtype=torch.bool)
    most_steps, progress = _PLAIN_LIMITS if spectrum is None else _PRECONDITIONED_LIMITS
    enough = progress * problem.delta**2
    for step in range(most_steps):
        if torch.is_grad_enabled() and step % _STEPS_BETWEEN_RESTARTS == 0:
            direction = torch.zeros_like(u)
        scaled = downhill
        if spectrum is not None:
            scaled = spectrum.solve(downhill, damping / gain * spectrum.eigenvalues.mean())
        size, previous = dot(downhill, scaled), size
        direction = torch.addcmul(scaled, each(going * ratio(size, previous)), direction)
        pushed = push(direction)
        length = going * ratio(size, squared_norm(pushed) + damping * squared_norm(direction))
        u = torch.addcmul(u, each(length), direction)
        going = going & (length * size > enough)
        if going.is_cpu and not torch.compiler.is_compiling() and not going.any():
            break
        downhill = descend(downhill, length, pull(pushed), length * damping, direction)
    return u
