"""The update of DDIR, and the paper's whole deblurring step as one job for a CPU."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..kernels import buffers, native
from ..kernels.correlation import MODES, Correlation, tap_sets
from ..kernels.dispatch import Job
from ..kernels.elementwise import Flags, Samples, Scalars, elementwise
from ..kernels.median import WIDEST_VECTOR, removed_by_median
from ..kernels.vectors import ratio, root, squared_norm


@elementwise
def ddir_update(
    u: Samples,
    g: Samples,
    noise: Samples,
    r_squared: Scalars,
    g_squared: Scalars,
    noise_squared: Scalars,
    denoising: Flags | None,
    h: float,
    gamma0: float,
    gamma1: float,
    nu0: float,
    nu1: float,
) -> tuple[Samples, Scalars, Scalars, Flags]:
    """With d = h·noise: Algorithm 1, or 2 if it is given whose d has never been 0."""
    mu = ratio(gamma0 * r_squared, g_squared, gamma1).clamp(max=gamma1)
    d_size = h * h * noise_squared if denoising is None else h * root(noise_squared)
    denoising = d_size != 0 if denoising is None else denoising & (d_size != 0)
    lam = ratio(nu0 * r_squared, d_size).clamp(max=nu1) * denoising
    return u - mu * g - lam * h * noise, mu, lam, denoising


def _reference(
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
    u, mu, lam, _ = ddir_update(
        u, g, noise, misfit, squared_norm(g), noise_squared, None, *constants
    )
    return u, *blur.residual(u, data), mu, lam


def _empty(u: Tensor, *_: Any) -> tuple[Tensor, ...]:
    count, shape = u.shape[0], u.shape
    return *(buffers.empty(u, shape) for _ in range(2)), *(u.new_empty(count) for _ in range(3))


def _cpu(u: Tensor, *arguments: Any) -> Any:
    *inputs, down, across, mode, constants = arguments
    if u.shape[-1] <= WIDEST_VECTOR:
        return NotImplemented
    outputs, taps = _empty(u), tap_sets((down, across), u)
    numbers = *u.shape, down.shape[-1], across.shape[-1], MODES.index(mode), *map(float, constants)
    native.call("median_step", "step", u, *inputs, *taps, *outputs, *numbers)
    return outputs


def _example(random: Any) -> tuple[Any, ...]:
    (u, residual, data), taps = random(3, 2, 2, 9, 37), (random(2, 1, 3), random(1, 2, 5))
    constants = 0.5, 0.1, 0.4, 0.1, 0.3
    return u, residual, random(2), data, *taps, "symmetric", constants


# Algorithm 1 with the 3 × 3 median and a separable blur that is its own adjoint. Its parts, one by
# one, spend a third of their time in Python and on images that have left the cache.
median_step = Job("median_step", _reference, fake=_empty, example=_example, cpu=_cpu)
