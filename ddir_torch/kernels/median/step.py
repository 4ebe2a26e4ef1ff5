"""A whole step with a separable blur and the 3 × 3 median, as one job for a CPU."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .. import buffers, native
from ..correlation import MODES, Correlation, tap_sets
from ..dispatch import Job
from ..elementwise import cpu_address
from ..vectors import squared_norm
from . import WIDEST_VECTOR, removed_by_median


def median_step_around(update: Callable[..., Any]) -> Job:
    """The gradient, the removed noise, `update` and the new residual, one problem at a time.

    `update` is an elementwise formula with the arguments that `reference` gives it. The C++ calls
    that formula's own kernel. The blur must be its own adjoint.
    """

    def reference(
        u: Tensor,
        residual: Tensor,
        misfit: Tensor,
        data: Tensor,
        down: Tensor,
        across: Tensor,
        mode: str,
        constants: Sequence[float],
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        margins = (down.shape[-1] // 2,) * 2 + (across.shape[-1] // 2,) * 2
        blur = Correlation((down, across), margins, mode)
        g, (noise, noise_squared) = blur(residual), removed_by_median(u, 3)
        u, mu, lam, _ = update(
            u, g, noise, misfit, squared_norm(g), noise_squared, None, *constants
        )
        return u, *blur.residual(u, data), mu, lam

    def cpu(u: Tensor, *arguments: Any) -> Any:
        *inputs, down, across, mode, constants = arguments
        if u.shape[-1] <= WIDEST_VECTOR:
            return NotImplemented
        outputs, taps = _empty(u), tap_sets((down, across), u)
        formula = cpu_address(update, *[u] * 6, None, *constants)
        sizes = *u.shape, down.shape[-1], across.shape[-1], MODES.index(mode)
        numbers = *sizes, formula, *map(float, constants)
        native.call("median_step", "step", u, *inputs, *taps, *outputs, *numbers)
        return outputs

    return Job("median_step", reference, fake=_empty, example=_example, cpu=cpu)


def _empty(u: Tensor, *_: Any) -> tuple[Tensor, ...]:
    count, shape = u.shape[0], u.shape
    return *(buffers.empty(u, shape) for _ in range(2)), *(u.new_empty(count) for _ in range(3))


def _example(random: Any) -> tuple[Any, ...]:
    (u, residual, data), taps = random(3, 2, 2, 9, 37), (random(2, 1, 3), random(1, 2, 5))
    constants = 0.5, 0.1, 0.4, 0.1, 0.3
    return u, residual, random(2), data, *taps, "symmetric", constants
