"""Gaussian noise: white, or stronger where the data is bright."""

from dataclasses import dataclass

from torch import Tensor

from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
from ..operators.base import Operator
from .noise import NoiseModel, read_noise


@dataclass(frozen=True)
class GaussianNoise(DataFidelity):
    """White Gaussian noise, whose level is read from the data unless it is given."""

    _known: NoiseModel | None = None

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        if measurement.noise_std is not None:
            return self, measurement
        noise = self._known or read_noise(operator, measurement.data, measurement.weights, guess)
        return type(self)(noise), self._weighted(measurement, noise).with_noise(noise.std.view(-1))

    @property
    def summary(self) -> str:
        return "white noise"

    def _weighted(self, measurement: Measurement, noise: NoiseModel) -> Measurement:
        return measurement


@dataclass(frozen=True)
class ShadedNoise(GaussianNoise):
    """Gaussian noise whose variance may grow with the brightness, as that of many photons does."""

    @property
    def summary(self) -> str:
        is_white = self._known is None or self._known.is_white
        return "white noise" if is_white else "noise that grows with brightness"

    def _weighted(self, measurement: Measurement, noise: NoiseModel) -> Measurement:
        data = measurement.data
        if noise.is_white:
            return measurement
        return measurement.with_weights(noise.weights(data.flatten(1, -3)).view(data.shape))
