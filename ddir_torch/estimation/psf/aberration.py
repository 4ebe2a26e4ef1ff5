"""What a widefield stack says of its PSF's spherical aberration and aperture.

The aberration's size shows in the power spectrum, by the same likelihood as a photograph's PSF. Its
sign does not, as the other sign gives the PSF's mirror image along z. But only the right one lets
a specimen without negative light explain the stack.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...fidelity.measurement import Measurement
from ...fidelity.photons import lucy_shortfall
from ...kernels.correlation import fast_length
from ...kernels.spectrum import multiply_spectrum
from ...operators.blur import Blur
from ...operators.selection import Selection
from ..noise.terms import PoissonGaussian
from .fourier import power
from .spectral_fit import Spectrum, fit_spectrum

SMALLEST = 8, 32, 32
# Picked on simulated specimens.
_RINGS, _TAPER = 32, 8  # rings in one cycle a pixel; pixels over which the frame fades
_MOST_READINGS = 100  # in a cell of the spectrum; the specimen's own scatter limits what more tell
_CHANCE_FALL = 0.04  # of the spectral cost
_FULL_CONTRAST, _CLEAR = 2, 1.4
_CHANCE_DEVIANCE = 0.01  # between mirror images of a PSF, as a share
_CLEAR_FALL = 0.05  # of the deviance
_STEPS, _UNSEEN = 30, 0.03


class Stack(NamedTuple):
    """A part (D, H, W) of a stack, on the host.

    Attributes:
        aspect: the planes' distance, in pixels.
        binning: pixels along each side that may be added up, and still resolve the PSF's cone.
    """

    data: Tensor
    aspect: float
    binning: int


def likeliest_aberration(stack: Stack, psfs: Tensor) -> tuple[int, bool]:
    """Which of the PSFs (K, d, h, w) made the stack, and whether it is mirrored along z.

    The first has no aberration, and is the answer unless the evidence is clear. It grows evenly
    along the others.
    """
    costs = _spectral_costs(stack, psfs)
    falls, half = 1 + (costs[0] - costs) / costs.min() / _CHANCE_FALL, (len(psfs) + 1) // 2
    # A small and a large one can look alike. The very smallest is not worth the risk.
    candidates = [2 + int(falls[2:half].argmax()), half + int(falls[half:].argmax())]
    candidates = [index for index in candidates if falls[index] * _FULL_CONTRAST**0.5 > _CLEAR]
    if not candidates:
        return 0, False
    deviance, best = _Deviance(stack, psfs[0]), (_CLEAR, 0, False)
    plain = deviance(psfs[0])
    for index in candidates:
        given, mirrored = deviance(psfs[index]), deviance(psfs[index].flip(0))
        # A wider PSF fits less of the noise, whichever way it is turned. That sets the scale.
        contrast = abs(given - mirrored) / max((given + mirrored) / 2 - plain, 1)
        evidence = float(falls[index]) * min(contrast, _FULL_CONTRAST) ** 0.5
        best = max(best, (evidence, index, mirrored < given))
    return best[1:]


def likeliest_aperture(stack: Stack, psfs: Iterator[Tensor]) -> int:
    """Which of the PSFs (d, h, w), of ever smaller apertures, made the stack.

    A smaller aperture fits less of the noise, so it wins only where the cone is really narrower.
    """
    deviance = _Deviance(stack, first := next(psfs))
    index, least = 0, deviance(first)
    for psf in psfs:
        if (lower := deviance(psf)) > (1 - _CLEAR_FALL) * least:
            break
        index, least = index + 1, lower
    return index


def is_mirrored(stack: Stack, psf: Tensor) -> bool:
    """Whether the PSF (d, h, w) clearly explains the stack better when mirrored along z."""
    deviance = _Deviance(stack, psf)
    given, mirrored = deviance(psf), deviance(psf.flip(0))
    return given - mirrored > _CHANCE_DEVIANCE * mirrored


def _spectral_costs(stack: Stack, psfs: Tensor) -> Tensor:
    """On a table of the axial frequency and rings of the lateral one."""
    data, depth = stack.data, len(stack.data)
    grid = 2 * depth, *(max(sides) for sides in zip(data.shape[1:], psfs.shape[2:], strict=True))
    down, across = (
        torch.fft.fftfreq(grid[1], device="cpu"),
        torch.fft.rfftfreq(grid[2], device="cpu"),
    )
    rings = functional.one_hot((torch.hypot(down[:, None], across) * _RINGS).long().flatten())
    counts = rings.sum(0).to(data).clamp(min=1)

    def table(values: Tensor) -> Tensor:
        return values.flatten(-2) @ (rings / counts)

    # The spectrum is taken of the Laplacian, so that little leaks from the low frequencies.
    detail = data.diff(2, 1)[..., 1:-1] + data.diff(2, 2)[:, 1:-1]
    along_z, along_y, along_x = map(_taper, detail.shape, (depth / 2, _TAPER, _TAPER))
    detail = detail * along_z[:, None, None] * along_y[:, None] * along_x
    laplacian = 4 - 2 * (2 * math.pi * down[:, None]).cos() - 2 * (2 * math.pi * across).cos()
    measured = table(power(torch.fft.rfftn(detail, grid)) / laplacian.clamp(min=1e-3) ** 2)
    passed = torch.stack([table(power(torch.fft.rfftn(psf, grid))) for psf in psfs]).double()
    lags = torch.fft.ifft(power(torch.fft.fft(along_z.double(), grid[0])))
    passed = torch.fft.fft(torch.fft.ifft(passed, dim=1) * (lags / lags[0])[:, None], dim=1).real

    axial = torch.fft.fftfreq(grid[0], stack.aspect, device="cpu")[:, None]
    lateral = (torch.arange(len(counts), device="cpu") + 0.5) / _RINGS
    frequency = 2 * math.pi * torch.complex(*torch.broadcast_tensors(axial, lateral))
    readings = counts.clamp(max=_MOST_READINGS).expand_as(measured)
    measured, frequency, readings, passed = (
        values[..., :depth:2, 2:].flatten(-2) for values in (measured, frequency, readings, passed)
    )
    spectrum = Spectrum(measured[None], frequency, readings[None])
    passed = passed[None].clamp(min=1e-12).to(data)
    return fit_spectrum(spectrum, passed, has_error=False, is_sharp=False).cost[0]


def _taper(length: int, rise: float) -> Tensor:
    places = torch.arange(length, device="cpu") + 0.5
    return ((torch.minimum(places, length - places) / rise).clamp(max=1) * math.pi / 2).sin() ** 2


class _Deviance:
    """Poisson's, after Richardson–Lucy steps with momentum on the binned stack."""

    def __init__(self, stack: Stack, psf: Tensor) -> None:
        data, self._binning = stack.data[None, None], stack.binning
        blur = Blur(psf, ndim=3).bind(data, Selection.all_of(data, 3))
        line = PoissonGaussian().calibrate(blur, Measurement(data), data)[1].photons
        assert line is not None
        dark = line.dark_variance / line.gain**2  # read noise counts as so many photons
        self._counts = self._binned(((data - line.background) / line.gain + dark)[0, 0]).clamp(
            min=0
        )
        self._dark = dark.flatten() * stack.binning**2

    def __call__(self, psf: Tensor) -> float:
        psf, sides = self._binned(psf), self._counts.shape
        # The scene goes on beyond the frame, and opposite sides share one margin.
        grid = [fast_length(max(n + k // 2, k)) for n, k in zip(sides, psf.shape, strict=True)]
        frame = tuple(map(slice, sides))
        response = torch.fft.rfftn(psf / psf.sum(), grid)
        counts, is_seen = torch.zeros(2, *grid, device="cpu")
        counts[frame], is_seen[frame] = self._counts, 1

        def filtered(values: Tensor, gains: Tensor) -> Tensor:
            return multiply_spectrum(values[None, None], gains[None, None], grid, grid)[0, 0]

        seen = filtered(is_seen, response.conj()).clamp(min=_UNSEEN)
        light = last = (self._counts.mean() - self._dark).clamp(min=0.1).expand(grid)
        for step in range(_STEPS):
            ahead = light * (light / last).clamp(0.5, 2) ** (step / (step + 4))
            expected = filtered(ahead, response).clamp(min=0)
            shortfall = is_seen * lucy_shortfall(counts - self._dark, expected, self._dark)
            factor = (1 + filtered(shortfall, response.conj()) / seen).clamp(min=0.01)
            last, light = light, (ahead * factor).clamp(min=1e-6)
        expected = expected[frame].double() + self._dark
        return 2 * float(
            (self._counts.xlogy(self._counts / expected) - self._counts + expected).sum()
        )

    def _binned(self, planes: Tensor) -> Tensor:
        return functional.avg_pool2d(planes, self._binning, divisor_override=1)
