"""Ways to read the noise's variance off data (N, C, H, W). Each gives infinity where it cannot."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ..kernels.correlation import fast_length, separable
from ..kernels.vectors import each, ratio, squared_norm
from ..operators.base import Map
from ..operators.spectrum import squared_frequencies

_FEWEST_SAMPLES = 64
_IGNORED = 1e20  # the variance of a sample that has weight 0

_TRIM = 2.5  # in deviations
_TRIMMED_VARIANCE = 0.9113  # of a standard normal variable cut off there

_BANDS = 96
_QUIET_SHARE = 0.5  # of the frequencies
_SIGNAL_MODEL_ERROR = 0.3


def differences(data: Tensor, variances: Tensor, orders: tuple[int, int]) -> Tensor:
    """Squared finite differences, whose mean for pure noise is its variance.

    They are 0, for "says nothing", at the rim, near ignored samples, and in perfectly flat areas.
    """
    down, across = (
        data.new_tensor([[[(-1) ** i * math.comb(n, i) for i in range(n + 1)]]]) for n in orders
    )
    if data.shape[-2] <= orders[0] or data.shape[-1] <= orders[1]:
        return torch.zeros_like(data)
    squares = separable(data, down, across, (0, 0, 0, 0), "zeros").square()
    gain = separable(variances.clamp(max=_IGNORED), down**2, across**2, (0, 0, 0, 0), "zeros")
    squares = squares / gain
    squares = squares * ((gain < _IGNORED / 2) & (squares > (1e-7) ** 2))
    return functional.pad(squares, [(n + side) // 2 for n in orders[::-1] for side in (0, 1)])


def trimmed_variances(squares: Tensor, groups: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The variance in each group of samples (N, samples), edges left out, and the group's size."""

    def total(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), count).scatter_add_(1, groups, values)

    sizes = total((squares > 0).to(squares.dtype))
    variances = ratio(total(squares), sizes)
    for _ in range(8):
        kept = squares * (squares < _TRIM**2 * variances.gather(1, groups))
        variances = ratio(total(kept), total(kept.sign())) / _TRIMMED_VARIANCE
    return variances, sizes


def brightness(data: Tensor) -> Tensor:
    """A local mean, so that a sample's own noise hardly sways its weight."""
    taps = data.new_full((1, 1, 5), 0.2)
    return separable(data, taps, taps, (2, 2, 2, 2), "symmetric")


def from_spectrum(data: Tensor, transfer_power: Tensor, grid: tuple[int, int]) -> Tensor:
    """Fit power = σ² + c·|H|²/|ω|² over the frequencies that the blur H passes least."""
    if data[0, 0].numel() < _FEWEST_SAMPLES:
        return data.new_full((len(data),), math.inf)
    window = _taper(data.shape[-2], data)[:, None] * _taper(data.shape[-1], data)
    window = window / window.square().sum().sqrt()
    centred = data - data.mean((2, 3), keepdim=True)
    power = (
        torch.view_as_real(torch.fft.rfft2(centred * window, s=grid)).square().sum(-1).flatten(1)
    )
    passed = transfer_power / transfer_power.amax((2, 3), keepdim=True)
    signal = passed / squared_frequencies(grid, data).clamp(min=1e-4)
    signal = signal.expand(len(signal), data.shape[1], -1, -1).flatten(1)

    bands = ((signal.clamp(1e-8, 1e4).log10() + 8) * ((_BANDS - 1) / 12)).long()

    def total(values: Tensor) -> Tensor:
        index = bands.expand(len(values), -1)
        return values.new_zeros(len(values), _BANDS).scatter_add_(1, index, values).double()

    sizes = total(torch.ones_like(signal))
    x, y = ratio(total(signal), sizes), ratio(total(power), sizes)
    sizes = sizes * (sizes.cumsum(1) - sizes < _QUIET_SHARE * sizes.sum(1, keepdim=True))
    noise, slope = y.new_zeros(len(y), 1), y.new_zeros(len(y), 1)
    expected = y
    for _ in range(6):  # least squares, each band weighted by how sure the model is of it
        w = ratio(sizes, expected**2 + sizes * (_SIGNAL_MODEL_ERROR * slope * x) ** 2)
        w = ratio(w, w.sum(1, keepdim=True))
        mean_x, mean_y = (w * x).sum(1, keepdim=True), (w * y).sum(1, keepdim=True)
        spread = (w * (x - mean_x) ** 2).sum(1, keepdim=True)
        slope = ratio((w * (x - mean_x) * y).sum(1, keepdim=True), spread).clamp(min=0)
        slope = torch.minimum(slope, ratio(0.8 * mean_y, mean_x))
        noise = mean_y - slope * mean_x
        expected = noise + slope * x
    return noise[:, 0].to(data.dtype)


def spectrum_grid(data: Tensor) -> tuple[int, int]:
    return fast_length(data.shape[-2]), fast_length(data.shape[-1])


def from_unexplained(forward: Map, adjoint: Map, data: Tensor, observed: Tensor) -> Tensor:
    """What no image can explain is noise, as where a spectrum is measured at both ω and −ω.

    White noise, fitted alike, tells what share of the noise that is.
    """
    generator = torch.Generator().manual_seed(0)
    white = torch.randn(data.shape[1:], dtype=data.dtype, generator=generator).to(data.device)
    left, share = (_least_squares_residual(forward, adjoint, v * observed) for v in (data, white))
    return torch.where(share > _FEWEST_SAMPLES, left / share, math.inf)


def _least_squares_residual(forward: Map, adjoint: Map, residual: Tensor) -> Tensor:
    direction = gradient = adjoint(residual)
    size = first = squared_norm(gradient)
    for _ in range(12):
        pushed = forward(direction)
        length = ratio(size, squared_norm(pushed)) * (size > 1e-12 * first)
        residual = residual - each(length) * pushed
        gradient = adjoint(residual)
        size, previous = squared_norm(gradient), size
        direction = gradient + each(ratio(size, previous)) * direction
    return squared_norm(residual)


def _taper(length: int, like: Tensor) -> Tensor:
    """Fades both ends, or the jump between them would leak into every frequency."""
    place = torch.arange(length, dtype=like.dtype, device=like.device) + 0.5
    from_edge = torch.minimum(place, length - place) / min(length / 4, 24)
    return torch.sin(from_edge.clamp(max=1) * (math.pi / 2)) ** 2
