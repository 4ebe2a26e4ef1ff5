"""The preconditioned data step: iterated Tikhonov, or Levenberg–Marquardt if G is not linear."""

import torch
from torch import Tensor

from ..kernels.vectors import dot, each, ratio, squared_norm
from .problem import Problem, State


def data_step(
    problem: Problem, state: State, anchor: Tensor, damping: Tensor, gain: Tensor, steps: int
) -> Tensor:
    """argmin ‖G(u) − v‖² + damping·‖u − anchor‖², with G linearised at the current image."""
    operator, spectrum, image = problem.operator, problem.spectrum, state.image
    downhill = each(damping) * (anchor - image) - operator.vjp(image, state.residual)
    if spectrum is not None and spectrum.exact:
        return image + spectrum.solve(downhill, damping)

    def precondition(x: Tensor) -> Tensor:
        return x if spectrum is None else spectrum.solve(x, damping / gain)

    u, direction, size = image, None, None
    for step in range(steps):
        scaled = precondition(downhill)
        size, previous = dot(downhill, scaled), size
        direction = (
            scaled if direction is None else scaled + each(ratio(size, previous)) * direction
        )
        pushed = operator.jvp(image, direction)
        length = each(ratio(size, squared_norm(pushed) + damping * squared_norm(direction)))
        u = u + length * direction
        if step + 1 < steps:
            downhill = downhill - length * (operator.vjp(image, pushed) + each(damping) * direction)
    return u


def gain_of(problem: Problem, image: Tensor) -> Tensor:
    return torch.ones_like(problem.delta)
