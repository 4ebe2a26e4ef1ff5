"""The faults of a CT detector and its beam, as a term of the data fidelity."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...fidelity.base import DataFidelity, Estimate
from ...fidelity.measurement import Measurement
from ...operators.base import Operator
from ...operators.scanner import scanner_in
from .drift import find_drift
from .faulty_rays import bad_cells, is_bridged, passing_stripes, zingers
from .neighbours import interpolated, running_median
from .stripes import FEWEST_CELLS, FEWEST_VIEWS, bands, find_stripes

_WIDE_STRIPES = range(4, 13)  # cells


@dataclass(frozen=True)
class Offsets:
    """An unknown for each cell and one for each view, both with a Gaussian prior.

    With g the root of the weights, a cell's takes g·⟨g, r⟩·by_cell from the residual r along that
    cell. The views' go half before it and half after, which keeps the map self-adjoint.
    """

    gains: Tensor
    by_cell: Tensor
    by_view: Tensor | None

    def remove(self, residual: Tensor) -> Tensor:
        for axis, share in ((-1, self.by_view), (-2, self.by_cell), (-1, self.by_view)):
            if share is not None:
                along = (self.gains * residual).sum(axis, keepdim=True)
                residual = torch.addcmul(residual, self.gains, share * along, value=-1)
        return residual


@dataclass(frozen=True)
class DetectorFaults(DataFidelity):
    """Stripes, bad cells, zingers and a drifting beam, in line integrals.

    Bad cells, zingers and stripes that come and go are left out of the fit, or interpolated where
    that is safe. Each cell's offset and each view's are estimated from the data first, and what
    that misses is fitted with the image. It does nothing for an operator that has no views.
    """

    _of_cells: Tensor | None = None  # the variance of what was missed
    _of_views: Tensor | None = None
    _found: tuple[str, ...] = ()

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        data = measurement.data
        views, cells = data.shape[-2:]
        is_scan = operator.view_axis == -2 and not data.is_complex()
        if not is_scan or views < FEWEST_VIEWS or cells < FEWEST_CELLS:
            return DetectorFaults(), measurement
        order, step, center = _geometry(operator, data)
        sinograms = data.detach()[..., order, :]
        smooth = running_median(sinograms, 5).flatten(1)
        span = (smooth.amax(1) - smooth.amin(1)).view(-1, *[1] * (data.ndim - 1))

        spikes = zingers(sinograms, span, step)
        bad = bad_cells(interpolated(sinograms, spikes), center, span)
        spikes = spikes & ~bad
        offsets, of_cells, striped = find_stripes(
            interpolated(sinograms, spikes | bad), center, span
        )
        mended = interpolated(sinograms - offsets, spikes | bad)
        wide = bands(mended.mean(-2, keepdim=True), _WIDE_STRIPES, center)
        wide = wide * (wide.abs() > 0.01 * span)
        passing = passing_stripes(mended - wide, center, span) & ~bad
        mended = interpolated(mended - wide, passing)
        drift, of_views, drifting = find_drift(mended, span)

        back = order.argsort()
        faults = {
            "bad cells": bad,
            "zingers": spikes[..., back, :],
            "stripes": (striped | (wide != 0) | passing.any(-2, keepdim=True)) & ~bad,
            "drifting views": drifting[..., back, :],
        }
        of_cells, gaps = of_cells + wide**2, bad | spikes | passing
        left_out = (gaps & ~(bad & is_bridged(mended, gaps, span)))[..., back, :]
        masks = [*faults.values(), of_cells > 0, of_views > 0, gaps]
        *seen, has_stripes, has_drift, has_gaps = torch.stack([m.any() for m in masks]).tolist()
        if not (has_stripes or has_drift or has_gaps):
            return DetectorFaults(), measurement
        correction = (mended - drift - sinograms)[..., back, :].nan_to_num(0, 0, 0)
        measurement = replace(
            measurement, data=data + correction, faults=measurement.faults | faults
        )
        if has_gaps:
            measurement = measurement.with_weights(~left_out)
        found = tuple(name for name, is_seen in zip(faults, seen, strict=True) if is_seen)
        variances = of_cells if has_stripes or has_drift else None, of_views if has_drift else None
        return DetectorFaults(*variances, found), measurement

    def reweight(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        if self._of_cells is None or measurement.noise_std is None:
            return measurement
        data = measurement.data
        weights = torch.ones_like(data) if measurement.weights is None else measurement.weights
        noise = measurement.noise_std.view(-1, *[1] * (data.ndim - 1)) ** 2

        def explained(variance: Tensor, axis: int) -> tuple[Tensor, Tensor]:
            total = weights.sum(axis, keepdim=True).clamp(min=1e-20)
            return (variance * total / (variance * total + noise)).nan_to_num(), total

        share, total = explained(self._of_cells, -2)
        by_cell, by_view = share / total, None
        if self._of_views is not None:
            share, total = explained(self._of_views, -1)
            by_view = (1 - (1 - share).sqrt()) / total
        return replace(measurement, nuisance=Offsets(weights.sqrt(), by_cell, by_view))

    @property
    def summary(self) -> str:
        return ", ".join(self._found)


def _geometry(operator: Operator, data: Tensor) -> tuple[Tensor, float, float | None]:
    """The order of the views by angle, the degrees between them, and the axis if it is known."""
    views, scanner = data.shape[-2], scanner_in(operator, data)
    if scanner is None:
        return torch.arange(views, device=data.device), 180 / views, None
    ordered, order = scanner.angles_deg.to(data.device).sort(stable=True)
    return order, float(ordered.diff().median()), scanner.center
