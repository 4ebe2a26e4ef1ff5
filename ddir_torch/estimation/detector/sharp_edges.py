"""Scans whose edges are sharper than any image of pixels can draw."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...fidelity.base import DataFidelity
from ...fidelity.measurement import Measurement
from ...kernels.vectors import each, ratio
from ...operators.base import Operator
from ...operators.scanner import scanner_in
from .edge_sharpness import SMALLEST_SIDE, evidence_of_no_blur, share_within_a_pixel

# Projections of pixels stay below the first value of each measure, and exact line integrals reach
# the second. Read off simulated discs and balls.
_BY_FBP, _BY_ROWS = (0.513, 0.53), (0.15, 0.25)
_SPILL = 1 / 8  # half the variance of a pixel's box and its linear interpolant together
_SPARSE_SPILL = 0.035  # more as views fall short of cells, for the prior then sharpens edges


@dataclass(frozen=True)
class SharpEdges(DataFidelity):
    """Blurs a scan to the projector's own resolution, if its edges are sharper than that.

    The projector interpolates between pixels. Fitting sharper data, as from a binned detector,
    makes edges overshoot and turn jagged. It follows the term that reads the noise.

    Attributes:
        spill: the share of each ray that went to each neighbour, for each problem.
    """

    spill: Tensor | None = None

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        data, weights = measurement.data, measurement.weights
        scanner = scanner_in(operator, data) if operator.is_linear else None
        if scanner is None or min(scanner.shape[-2:]) < SMALLEST_SIDE:
            return SharpEdges(), measurement
        signs = [(share_within_a_pixel(scanner.fbp_of_any_arc(data.detach()).mean(1)), _BY_FBP)]
        if measurement.noise_std is not None and scanner.detectors >= SMALLEST_SIDE:
            known = (
                data.detach() if weights is None else data.detach().where(weights > 0, torch.nan)
            )
            noise = measurement.noise_std.detach()
            signs.append((evidence_of_no_blur(known, noise, scanner.pitch), _BY_ROWS))
        shares = torch.stack([(x - low) / (high - low) for x, (low, high) in signs]).nan_to_num()
        most = _SPILL + _SPARSE_SPILL * max(1 - len(scanner.angles_deg) / scanner.detectors, 0)
        spill = most * shares.amax(0).clamp(0, 1) / max(scanner.pitch, 1) ** 2
        if not spill.any():
            return SharpEdges(), measurement
        for axis in (-1, -3)[: scanner.spatial_ndim - 1]:
            flow = each(spill, data) * data.diff(dim=axis)
            if weights is not None:  # an ignored ray's value must not reach its neighbours
                flow = flow * (weights.expand_as(data) > 0).unfold(
                    axis, min(2, data.shape[axis]), 1
                ).all(-1)
            rim = torch.zeros_like(data.narrow(axis, 0, 1))
            data = data + flow.diff(dim=axis, prepend=rim, append=rim)
        if measurement.noise_std is not None:  # a sharp edge is aliased too, which no blur undoes
            change = ratio((data - measurement.data).detach(), each(measurement.noise_std, data))
            aliasing = change.nan_to_num() ** 2 / 2 * (1 if weights is None else weights)
            measurement = measurement.with_weights(1 / (1 + aliasing))
        return SharpEdges(spill), replace(measurement, data=data)

    @property
    def summary(self) -> str:
        return "" if self.spill is None else "edges sharper than a pixel"
