"""What line integrals do not explain of a measured scan: a hardening beam, and scatter."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...fidelity.base import DataFidelity, Estimate
from ...fidelity.measurement import Measurement
from ...kernels.vectors import dot, each
from ...operators.base import Operator
from ...operators.scanner import scanner_in

# Of the scan's deviation. Good measured scans leave up to 3.5%, and wrong angles several times it.
_ALLOWED = 0.04
_AXIS_EVIDENCE = 0.15  # the residual's correlation with a shift of all views
_CLEAR_EXCESS = 1.2  # of the residual over the noise, from which on its cause is sought

_OFF_AXIS = "the views fit better when shifted along the detector; check the rotation axis"


@dataclass(frozen=True)
class ScanError(DataFidelity):
    """Takes a scan for explained if no more is left than its noise and a small share of itself.

    A wrong rotation axis could hide in that share, so it is looked for in the residual. It does
    nothing if the noise level is given.

    Attributes:
        allowed: the misfit that each problem may have beyond its noise.
    """

    allowed: Tensor | None = None

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        data = measurement.data.detach()
        if measurement.is_level_given or not (operator.is_linear and scanner_in(operator, data)):
            return DataFidelity(), measurement
        varying = data - each(data.flatten(1).mean(1), data)
        return ScanError(_ALLOWED**2 * dot(varying, measurement.weigh(varying))), measurement

    def is_explained(self, measurement: Measurement, misfit: Tensor, tau: float) -> Tensor:
        excess = misfit if self.allowed is None else (misfit - self.allowed).clamp(min=0)
        return super().is_explained(measurement, excess, tau)

    def review(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        if measurement.delta is None or measurement.data.shape[-1] < 2:
            return measurement
        residual = estimate.predicted - measurement.data
        for axis in (-1, -2):  # drift and stripes
            residual = residual - residual.mean(axis, keepdim=True)
        [shift] = torch.gradient(estimate.predicted, dim=-1)
        correlation, left = measurement.correlation(residual, shift)
        is_off = (correlation.abs() > _AXIS_EVIDENCE) & (left > _CLEAR_EXCESS * measurement.delta)
        return replace(measurement, doubts=measurement.doubts | {_OFF_AXIS: is_off})

    @property
    def summary(self) -> str:
        return ""
