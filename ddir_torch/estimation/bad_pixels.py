"""Hot and dead pixels and cosmic rays: what no blurred scene can produce."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..denoisers.median import Median
from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
from ..fidelity.photons import NoiseLine
from ..kernels.padding import pad
from ..kernels.vectors import each
from ..operators.base import Operator
from ..operators.mask import filled_in
from .noise.reading import can_be_read, reading_of

_DEVIATIONS = 6  # noise passes it once in 10⁹ samples
_PHOTONS = 5  # more, since few photons have a longer tail than a Gaussian
_TAIL, _TAIL_OF_NOISE = 0.002, 2.9  # a share of the samples, and the deviations that they pass
_GRAIN_TAIL = 2  # a sharp picture's glints reach so much further than Gaussian noise would
_FEWEST_IN_TAIL, _MOST_SAMPLES, _MOST_SCORE = 16, 2**16, 1e3
_PSF_MARGIN = 2  # on the contrast of the PSF's own peak
_LEAST_CONTRAST = 1.5  # a Gaussian of σ = 0.75 has less, so a PSF given too wide harms no star
_LEAST_LOSS = 0.25  # of a dead pixel's light; compression dents a white area by less
_MOST_CONTRAST = 30  # with so sharp a PSF, a star cannot be told from a hot pixel


@dataclass(frozen=True)
class BadPixels(DataFidelity):
    """Leaves out the samples of a blurred picture that are too sharp to have passed the optics.

    A star lifts its neighbours as the PSF says. A sample is hot if it rises above their median by
    far more than that allows, and dead if it falls as far below.
    """

    _line: NoiseLine | None = field(default=None, repr=False)

    @torch.no_grad()
    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        data, psf = measurement.data, operator.bound_psf()
        if psf is None or not (operator.is_blur_of(data) and can_be_read(data)):
            return self, measurement
        usual, contrast, line = Median()(data), _contrast(psf), self._line
        if line is None and measurement.noise_std is not None:
            # A given level mostly shows that nothing is amiss, for less than reading the camera.
            variance = each(measurement.noise_std**2, data)
            even = NoiseLine(0 * variance, 0 * variance, variance)
            if not _has_any(measurement, usual, contrast, even) or not _has_any(
                measurement, usual, contrast, _widened(even, data, usual)
            ):
                return self, measurement
        line = line or _widened(reading_of(operator, measurement).line(data), data, usual)
        is_hot, is_dead = _hot_and_dead(measurement, usual, contrast, line)
        is_bad = is_hot | is_dead
        if not is_bad.any():
            return BadPixels(line), measurement
        faults = measurement.faults | {"hot pixels": is_hot, "dead pixels": is_dead}
        with torch.enable_grad():
            data = torch.where(is_bad, usual, data)
            if measurement.weights is not None:  # the gaps were filled from the bad ones too
                data = filled_in(data, measurement.weights > 0)
        return BadPixels(line), replace(measurement, data=data, faults=faults).with_weights(~is_bad)

    @property
    def summary(self) -> str:
        return ""


def _has_any(measurement: Measurement, usual: Tensor, contrast: Tensor, line: NoiseLine) -> bool:
    return bool(torch.logical_or(*_hot_and_dead(measurement, usual, contrast, line)).any())


def _hot_and_dead(
    measurement: Measurement, usual: Tensor, contrast: Tensor, line: NoiseLine
) -> tuple[Tensor, Tensor]:
    """`usual` holds each sample's median."""
    data, noise = measurement.data, _noise(line, usual)
    is_odd = ((data - usual).abs_() > noise) & (contrast < _MOST_CONTRAST)
    if measurement.weights is not None:
        is_odd &= measurement.weights > 0
    at = is_odd.nonzero(as_tuple=True)
    if not len(at[0]):
        return is_odd, is_odd

    parts = data, noise, contrast, line.background
    value, noise, contrast, background = (x.expand_as(data)[at] for x in parts)
    near, far = _ranges_around(usual, at)
    is_hot = value - near.max > noise + contrast * (near.max - far.min)
    deficit = near.min - value
    # Beside a bright slope, only the want of nearly all light gives a dead pixel away.
    is_unlit = (near.min.minimum(deficit) > noise) & (value * (1 + contrast) ** 2 < near.min)
    is_dead = is_unlit | (deficit > noise + contrast * (far.max - near.min))
    is_dead &= (deficit > _LEAST_LOSS * (near.min - background)) & value.isfinite()
    return is_odd.index_put(at, is_hot & value.isfinite()), is_odd.index_put(at, is_dead)


def _widened(line: NoiseLine, data: Tensor, usual: Tensor) -> NoiseLine:
    """Widened to the tail that the picture itself has on both sides of its medians.

    Stars reach only upwards. Noise that is not the sensor's own, and the grain of a picture that is
    sharper than its PSF, reach both ways.
    """
    step = data[0, 0].numel() // _MOST_SAMPLES | 1
    deviations, variance = ((data - usual).flatten(2)[..., ::step], line.variance(usual).flatten(2))
    scores = (
        (deviations / variance[..., ::step].sqrt()).nan_to_num().clamp(-_MOST_SCORE, _MOST_SCORE)
    )
    count = max(round(_TAIL * scores.shape[2]), _FEWEST_IN_TAIL)

    def tail(values: Tensor) -> Tensor:
        both = ((sign * values).topk(count).values[..., -1] for sign in (1, -1))
        return (torch.minimum(*both) / _TAIL_OF_NOISE).view(*data.shape[:2], *[1] * (data.ndim - 2))

    factor = tail(scores).clamp(min=1)
    grain = (
        _GRAIN_TAIL * (1 - 1 / factor) * tail(deviations.nan_to_num())
    )  # it does not end in the dark
    line = line.scaled(factor**2)
    return replace(line, dark_variance=line.dark_variance + grain**2)


def _contrast(psf: Tensor) -> Tensor:
    """The greatest ratio of excess to rise that a real peak may have."""
    psf, axes = pad(psf, (3, 3, 3, 3), "zeros"), tuple(range(2, psf.ndim))
    usual = Median()(psf).flatten(1, -3)
    near, least = functional.max_pool2d(usual, 3, 1, 1), -functional.max_pool2d(-usual, 5, 1, 2)
    excess, rise = psf - near.view_as(psf), (near - least).view_as(psf)
    is_peak = excess >= 0.5 * excess.amax(axes, keepdim=True)
    own = (excess / rise).where(is_peak, 0).nan_to_num().amax(axes, keepdim=True)
    return (_PSF_MARGIN * own).clamp(_LEAST_CONTRAST, _MOST_CONTRAST)


class _Range(NamedTuple):
    min: Tensor
    max: Tensor


def _ranges_around(planes: Tensor, at: tuple[Tensor, ...]) -> list[_Range]:
    """Of the 3×3 and of the 5×5 pixels around these places."""
    padded = pad(planes, (2, 2, 2, 2), "replicate")
    windows = padded.unfold(-2, 5, 1).unfold(-2, 5, 1)[at]
    return [_Range(*x.flatten(1).aminmax(dim=1)) for x in (windows[:, 1:4, 1:4], windows)]


def _noise(line: NoiseLine, level: Tensor) -> Tensor:
    """The most that noise moves a sample at this level."""
    return line.variance(level).sqrt_().mul_(_DEVIATIONS).add_(line.gain, alpha=_PHOTONS)
