"""Hot and dead pixels and cosmic rays: what no blurred scene can produce."""

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ..denoisers.median import Median
from ..kernels.padding import pad
from ..operators.base import Operator
from .base import DataFidelity
from .measurement import Measurement, select_rows
from .photon_transfer import NoiseLine, read_transfer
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
        data, psf = measurement.data, operator._psf()
        if psf is None or not is_plain_blur(operator, data):
            return self, measurement
        line = self._line or _white_noise(data, measurement.weights)
        usual, contrast = Median()(data), _contrast(psf)
        noise = _DEVIATIONS * line.variance(usual).sqrt() + _PHOTONS * line.gain
        is_odd = ((data - usual).abs() > noise) & data.isfinite() & (contrast < _MOST_CONTRAST)
        if measurement.weights is not None:
            is_odd &= measurement.weights > 0
        if not is_odd.any():
            return BadPixels(line), measurement

        (excess, rise), (deficit, fall) = _peaks(data, usual), _peaks(-data, -usual)
        is_hot = is_odd & (excess > noise + contrast * rise)
        # Beside a bright slope, only the want of nearly all light gives a dead pixel away.
        near = data + deficit
        is_unlit = (near.minimum(deficit) > noise) & (data * (1 + contrast) ** 2 < near)
        is_dead = is_odd & (is_unlit | (deficit > noise + contrast * fall))
        is_dead &= deficit > _LEAST_LOSS * (near - line.background)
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

    def _select(self, index: Tensor) -> Self:
        return type(self)(self._line and select_rows(self._line, index))


def _white_noise(data: Tensor, weights: Tensor | None) -> NoiseLine:
    """Infinite where the noise is not white: such pixels are no longer the sensor's own."""
    transfer = read_transfer(data, weights)
    line, span = transfer.line, transfer.brightest - transfer.line.background
    is_processed = span > _FULL_WELL * line.gain
    variance = line.dark_variance.maximum((_PROCESSING * span * is_processed).square())
    return replace(line, dark_variance=variance.where(transfer.is_white, torch.inf))


def _contrast(psf: Tensor) -> Tensor:
    """The greatest ratio of excess to rise that a real peak may have."""
    psf = pad(psf, (3, 3, 3, 3), "zeros")
    (excess, rise), axes = _peaks(psf, Median()(psf)), tuple(range(2, psf.ndim))
    is_peak = excess >= 0.5 * excess.amax(axes, keepdim=True)
    own = (excess / rise).where(is_peak, 0).nan_to_num().amax(axes, keepdim=True)
    return (_PSF_MARGIN * own).clamp(_LEAST_CONTRAST, _MOST_CONTRAST)


def _peaks(planes: Tensor, medians: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's excess over the medians around it, and their rise over those further out."""
    highest = -_lowest(-medians)
    return planes - highest, highest - _lowest(_lowest(medians))


def _lowest(planes: Tensor) -> Tensor:
    """Of 3×3 pixels."""
    planes = pad(planes, (1, 1, 1, 1), "replicate")
    rows = planes[..., :-2].minimum(planes[..., 1:-1]).minimum(planes[..., 2:])
    return rows[..., :-2, :].minimum(rows[..., 1:-1, :]).minimum(rows[..., 2:, :])
