"""Hot and dead pixels and cosmic rays: what no blurred scene can produce."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..denoisers.median import Median
from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement, select_rows
from ..fidelity.photon_transfer import NoiseLine, read_transfer, variance_at
from ..kernels.elementwise import Samples, elementwise
from ..kernels.padding import pad
from ..kernels.vectors import each
from ..operators.base import Operator
from .photons import is_plain_blur

_DEVIATIONS = 6  # noise passes it once in 10⁹ samples
_PHOTONS = 5  # more, since few photons have a longer tail than a Gaussian
# No pixel holds more photons. Data that seems to is processed, and errs by this share of its span.
_FULL_WELL, _PROCESSING = 1e5, 0.005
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
        if psf is None or not is_plain_blur(operator, data):
            return self, measurement
        usual, contrast = Median()(data), _contrast(psf)
        if self._line is None and measurement.noise_std is not None:
            # A given level mostly shows that nothing is amiss, for less than reading the camera.
            darkest, brightest = usual.flatten(1).aminmax(dim=1)
            slight = _PROCESSING * (brightest - darkest).nan_to_num()
            variance = each(measurement.noise_std.maximum(slight) ** 2, data)
            even = NoiseLine(variance + torch.inf, 0 * variance, variance)
            if not torch.logical_or(*_hot_and_dead(measurement, usual, contrast, even)).any():
                return self, measurement
        line = self._line or _white_noise(data, measurement.weights)
        is_hot, is_dead = _hot_and_dead(measurement, usual, contrast, line)
        is_bad = is_hot | is_dead
        if not is_bad.any():
            return BadPixels(line), measurement
        faults = measurement.faults | {"hot pixels": is_hot, "dead pixels": is_dead}
        with torch.enable_grad():
            mended = replace(measurement, data=torch.where(is_bad, usual, data), faults=faults)
        return BadPixels(line), mended.with_weights(~is_bad)

    @property
    def summary(self) -> str:
        return ""

    def select(self, index: Tensor) -> Self:
        return type(self)(self._line and select_rows(self._line, index))


def _hot_and_dead(
    measurement: Measurement, usual: Tensor, contrast: Tensor, line: NoiseLine
) -> tuple[Tensor, Tensor]:
    """`usual` holds each sample's median."""
    data, terms = measurement.data, (line.background, line.gain, line.dark_variance)
    is_odd = (_stands_out(data, usual, *terms) > 0) & (contrast < _MOST_CONTRAST)
    if measurement.weights is not None:
        is_odd &= measurement.weights > 0
    at = is_odd.nonzero(as_tuple=True)
    if not len(at[0]):
        return is_odd, is_odd

    value, median, contrast, background, gain, variance = (
        x.expand_as(data)[at] for x in (data, usual, contrast, *terms)
    )
    noise, (near, far) = _noise(median, background, gain, variance), _ranges_around(usual, at)
    is_hot = value - near.max > noise + contrast * (near.max - far.min)
    deficit = near.min - value
    # Beside a bright slope, only the want of nearly all light gives a dead pixel away.
    is_unlit = (near.min.minimum(deficit) > noise) & (value * (1 + contrast) ** 2 < near.min)
    is_dead = is_unlit | (deficit > noise + contrast * (far.max - near.min))
    is_dead &= (deficit > _LEAST_LOSS * (near.min - background)) & value.isfinite()
    return is_odd.index_put(at, is_hot & value.isfinite()), is_odd.index_put(at, is_dead)


def _white_noise(data: Tensor, weights: Tensor | None) -> NoiseLine:
    """Infinite where the noise is not white: such pixels are no longer the sensor's own."""
    transfer = read_transfer(data, weights)
    line, span = transfer.line, transfer.brightest - transfer.line.background
    is_processed = span > _FULL_WELL * line.gain
    variance = line.dark_variance.maximum((_PROCESSING * span * is_processed).square())
    return replace(line, dark_variance=variance.where(transfer.is_white, torch.inf))


def _contrast(psf: Tensor) -> Tensor:
    """The greatest ratio of excess to rise that a real peak may have."""
    psf, axes = pad(psf, (3, 3, 3, 3), "zeros"), tuple(range(2, psf.ndim))
    near, far = _ranges_around(Median()(psf), torch.ones_like(psf).nonzero(as_tuple=True))
    excess, rise = psf - near.max.view_as(psf), (near.max - far.min).view_as(psf)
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


def _noise(level: Tensor, background: Tensor, gain: Tensor, dark_variance: Tensor) -> Tensor:
    """The most that noise moves a sample at this level."""
    variance = variance_at(level, background, gain, dark_variance)
    return _DEVIATIONS * variance.sqrt() + _PHOTONS * gain


@elementwise
def _stands_out(
    data: Samples, usual: Samples, background: Samples, gain: Samples, dark_variance: Samples
) -> Samples:
    """Positive where a sample is further from its median than noise explains."""
    return (data - usual).abs() - _noise(usual, background, gain, dark_variance)
