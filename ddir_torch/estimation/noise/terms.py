"""The terms of a fidelity that read the noise. Once calibrated, each holds its `NoiseModel`."""

import math
from dataclasses import dataclass, field, replace
from numbers import Real

import torch
from torch import Tensor

from ...checks import check_positive
from ...denoisers.prior import contrast
from ...fidelity.base import DataFidelity
from ...fidelity.measurement import Measurement
from ...fidelity.photons import NoiseLine
from ...kernels.vectors import each, ratio, rounding, squared_norm
from ...operators.base import Operator
from ..gaps import pile_at_top
from .model import NoiseModel, PhotonWeighting
from .probes import SIDE
from .reading import Reading, can_be_read, line_for, read_noise, reading_of
from .view import noise_view

_UNSURE = 0.25  # the variance's relative error, from which on the solve must find the level
_HARMLESS = 0.02  # of a picture's contrast: so little noise may as well be read too high
_ROWS_FOR_STEP, _FEWEST_STEPS = 32, 8
_UNEVEN = 0.7  # of the mean variance; if the darkest level has more, weighting gains nothing
_LEAST_SHADE = 0.2  # of the mean variance, since a line is poorly known at its foot
# In photons. Darkness keeps this much variance, or one stray count would outweigh all the rest.
_LEAST_DARK_VARIANCE = 0.1
# Variance alone cannot tell offset from read noise. Where no area is dark, that of an sCMOS camera
# is assumed: about 1.4 electrons.
_USUAL_DARK_VARIANCE = 2.0
# A picture with more detail than this is a specimen: with photon noise on a dark ground, with
# photon noise alone, or on a dark ground alone. Picked on training photographs and specimens.
_DETAIL_WITH_BOTH, _DETAIL_WITH_PHOTONS, _DETAIL_WITH_GROUND = 0.2, 0.3, 0.45
# At the peak. With fewer, a photograph's prior paints flat patches; picked on measured exposures.
# With more, the data is not limited by its noise, and rewards the exact data step.
_FEW_PHOTONS, _MOST_PHOTONS = 100, 1e6


@dataclass(frozen=True)
class GaussianNoise(DataFidelity):
    """White Gaussian noise, whose level is read from the data unless it is given."""

    _known: NoiseModel | None = None

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        if measurement.noise_std is not None:
            return self, measurement
        if self._known is not None:
            model = self._known
        elif (view := noise_view(operator, measurement, guess)) is not None:
            reading = reading_of(operator, view.measurement)
            model = self._model(operator, view.measurement, reading, view.shows_noise)
        else:
            std = _all_of(measurement)
            model = NoiseModel(std, torch.ones_like(std, dtype=torch.bool))
        return type(self)(model), model.applied(operator, measurement)

    @property
    def summary(self) -> str:
        return self._known.summary if self._known else "white noise"

    def _model(
        self, operator: Operator, measurement: Measurement, reading: Reading, shows_noise: Tensor
    ) -> NoiseModel:
        data, fit = measurement.data, reading.fit
        ceiling = _all_of(measurement)
        least = torch.maximum(_step(data) ** 2 / 12, (rounding(data) * ceiling) ** 2)
        variance = reading.variance.mean((1, 2)).maximum(least)
        error = fit.variance_error / fit.variance.maximum(each(least, fit.variance))
        error = error.mean((1, 2)).masked_fill(fit.loud.mean((1, 2)) <= least, 0)
        is_bound = ~(error < _UNSURE) | ~shows_noise
        std = (variance * (1 + 2 * error * is_bound)).sqrt().nan_to_num(torch.inf).minimum(ceiling)
        if operator.is_blur_of(data):  # the solve would fit compression, and so read too little
            is_bound &= ~(std < _HARMLESS * contrast(data))
        estimates = {"correlation": _with_error(reading.correlation[:, None, None])}
        return NoiseModel(std, is_bound, estimates=estimates)


@dataclass(frozen=True)
class SensorNoise(GaussianNoise, PhotonWeighting):
    """Gaussian noise with the terms that the data demands: the default's noise model."""

    def _model(
        self, operator: Operator, measurement: Measurement, reading: Reading, shows_noise: Tensor
    ) -> NoiseModel:
        model, data = super()._model(operator, measurement, reading, shows_noise), measurement.data
        is_specimen = torch.zeros_like(model.is_bound)
        if operator.is_blur_of(data):  # an empty or faint channel goes with the others
            is_specimen = _is_specimen(reading, data.ndim - 2).float().mean((1, 2)) >= 0.5
        fit, ground, mean = reading.fit, reading.ground, reading.variance.mean(1, keepdim=True)
        dark = ratio(fit.at(ground.level), mean, 1.0)
        is_shaded = (dark.mean((1, 2)) < _UNEVEN) & ~model.is_bound & ~is_specimen
        is_shaded &= operator.guesses_well  # the others were not read in the data
        if is_shaded.any():
            used = each(is_shaded, dark)
            gain = ratio(fit.gain, mean).where(used, 0)
            foot = ground.level + ratio((_LEAST_SHADE - dark).clamp(min=0), gain)
            line = line_for(
                data, foot.nan_to_num(), gain, dark.clamp(min=_LEAST_SHADE).where(used, 1)
            )
            estimates = model.estimates | {
                "gain": _with_error(fit.gain * used, fit.gain_error * used)
            }
            model = replace(model, shading=line, estimates=estimates)
        return (
            PoissonGaussian()._model(reading, data, is_specimen, model)
            if is_specimen.any()
            else model
        )


@dataclass(frozen=True)
class PoissonGaussian(PhotonWeighting):
    """data = offset + gain·Poisson(photons) + read noise. What is not given is estimated.

    Each sample is weighted by the inverse of the variance that the current image predicts for it,
    and the image stays above the background. Channels are calibrated one by one.

    Args:
        gain: in the data's units for each photon.
        offset: the data's level in darkness. The estimate includes any even glow, such as the sky.
        read_noise: the deviation in darkness, in the data's units.
    """

    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    _known: NoiseModel | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.gain is not None:
            check_positive("gain", self.gain)
        if self.read_noise is not None:
            check_positive("read_noise", self.read_noise, or_zero=True)
        if self.offset is not None and not (
            isinstance(self.offset, Real) and math.isfinite(self.offset)
        ):
            raise ValueError(f"offset must be a finite number, not {self.offset!r}")

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        data = measurement.data
        if not can_be_read(data):
            raise ValueError(
                f"PoissonGaussian needs real data of at least {SIDE} samples a side, not "
                f"{data.dtype} of shape {tuple(data.shape[1:])}; give noise_std instead"
            )
        if (model := self._known or self._as_given(data)) is None:
            reading = read_noise(operator, data, measurement.weights, self.gain)
            every = data.new_ones(len(data), dtype=torch.bool)
            model = self._model(reading, data, every, NoiseModel(data.new_ones(len(data)), ~every))
        return replace(self, _known=model), model.applied(operator, measurement)

    @property
    def summary(self) -> str:
        return self._known.summary if self._known else ""

    def _as_given(self, data: Tensor) -> NoiseModel | None:
        """None if anything is left to be read, as is whether a pile at the bottom is a cut."""
        if self.gain is None or self.offset is None or self.read_noise is None:
            return None
        if pile_at_top(-data) is not None:
            return None
        mean = data.detach().flatten(2).mean(2, keepdim=True)
        dark = max(self.read_noise**2, _LEAST_DARK_VARIANCE * self.gain**2)
        terms = [torch.full_like(mean, value) for value in (self.offset, self.gain, dark)]
        std = NoiseLine(*terms).variance(mean).mean((1, 2)).sqrt()
        found = {"gain": terms[1], "offset": terms[0], "read_noise": terms[2].sqrt()}
        estimates = {name: _with_error(value) for name, value in found.items()}
        return NoiseModel(std, std < 0, line_for(data, *terms), estimates=estimates)

    def _model(self, reading: Reading, data: Tensor, rows: Tensor, rest: NoiseModel) -> NoiseModel:
        """This camera's for the problems flagged in `rows`, and `rest` for the others."""
        fit, ground = reading.fit, reading.ground
        seen = fit.at(ground.level)
        # Where variance does not rise with the light, a tiny gain stands for white noise.
        span = (ground.brightest - ground.level) + seen.sqrt()
        span = span.maximum(1e3 * rounding(data) * ground.level.abs())
        span = span.masked_fill(span == 0, 1)
        # A few bright points hide their photon noise, so the gain is what they leave room for.
        unseen = (2 * fit.gain_error).minimum((seen / _USUAL_DARK_VARIANCE).sqrt())
        gain = fit.gain.where(fit.gain > 0, unseen).maximum(1e-3 * seen / span).maximum(1e-8 * span)
        usual = _USUAL_DARK_VARIANCE * gain**2 if self.read_noise is None else self.read_noise**2
        if self.offset is not None:
            background = torch.full_like(gain, self.offset)
        else:
            haze = ((seen - usual) / gain).clamp(min=0).minimum(span) * ~ground.is_flat
            least = (
                data.detach().flatten(2).amin(2, keepdim=True).clamp(max=0).minimum(ground.level)
            )
            background = (ground.level - haze).maximum(least)
        dark = seen + gain * (background - ground.level)
        if self.read_noise is not None:
            is_glow = ground.is_flat & (self.offset is None)
            dark = (dark * is_glow).clamp(min=usual).where(is_glow, usual)
        dark = dark.maximum(_LEAST_DARK_VARIANCE * gain**2)
        std = NoiseLine(background, gain, dark).variance(ground.mean).mean((1, 2)).sqrt()

        used = each(rows, gain)
        dark_error = fit.variance_error.hypot(fit.gain_error * (background - fit.centre))
        found = {
            "gain": _with_error(gain, fit.gain_error),
            "offset": _with_error(background, ground.error * (self.offset is None)),
            "read_noise": _with_error(dark.sqrt(), dark_error / (2 * dark.sqrt())),
        }
        found = {name: x.where(used, rest.estimates.get(name, 0)) for name, x in found.items()}
        cut = reading.cut.where(rows, -torch.inf)
        return replace(
            rest,
            std=std.where(rows, rest.std),
            is_bound=rest.is_bound & ~rows,
            photons=line_for(data, background, gain.where(used, 0), dark),
            cut=cut if cut.isfinite().any() else None,
            estimates=rest.estimates | found,
        )


def _is_specimen(reading: Reading, ndim: int) -> Tensor:
    """Whether the specimen prior suits a channel better than that of photographs."""
    fit, ground = reading.fit, reading.ground
    peak, has_photons = ground.brightest - ground.level, fit.gain > 0
    has_ground = ground.is_flat & (peak > fit.at(ground.level).sqrt())
    if ndim == 3:
        return has_photons | has_ground
    is_detailed = (
        (has_photons & (peak < _FEW_PHOTONS * fit.gain))
        | (has_photons & has_ground & (ground.detail > _DETAIL_WITH_BOTH))
        | (has_photons & (ground.detail > _DETAIL_WITH_PHOTONS))
        | (has_ground & (ground.detail > _DETAIL_WITH_GROUND))
    )
    is_noisy = peak.square() < _MOST_PHOTONS * fit.at(ground.brightest)
    return each(reading.correlation == 0, peak) & is_noisy & is_detailed


def _step(data: Tensor) -> Tensor:
    """To which the values were rounded, (N,). A few wide steps are the picture's own edges."""
    rows = data.detach().flatten(1, -2)
    steps = rows[:, :: max(rows.shape[1] // _ROWS_FOR_STEP, 1)].diff().abs().flatten(1)
    step = steps.masked_fill(steps == 0, torch.inf).amin(1)
    return step.where(step < steps.amax(1) / _FEWEST_STEPS, 0)


def _all_of(measurement: Measurement) -> Tensor:
    """The deviation of the noise, if the data were nothing else."""
    data = measurement.data.detach()
    data = data if measurement.weights is None else data * measurement.weights.sqrt()
    std = (squared_norm(data) / measurement.samples).sqrt()
    return std.where(std.isfinite(), torch.nan)


def _with_error(value: Tensor, error: Tensor | None = None) -> Tensor:
    return torch.cat([value, torch.zeros_like(value) if error is None else error], 2).nan_to_num()


def picture_noise(pictures: Tensor) -> Tensor:
    """The white noise (N,) in pictures (N, C, H, W) whose blur is not known."""
    if not can_be_read(pictures):
        return _all_of(Measurement(pictures))
    variance = read_noise(Operator(), pictures, None).variance.mean((1, 2)).nan_to_num()
    return variance.sqrt().maximum(rounding(pictures) * _all_of(Measurement(pictures)))
