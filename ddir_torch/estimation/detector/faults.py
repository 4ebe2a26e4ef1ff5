"""The faults of a CT detector and its beam, as a term of the data fidelity."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...fidelity.base import DataFidelity, Estimate
from ...fidelity.measurement import Measurement
from ...kernels.elementwise import Samples, Scalars, elementwise
from ...operators.base import Operator
from ...operators.scanner import Scanner
from .drift import find_drift
from .faulty_rays import bad_cells, is_bridged, without_zingers
from .neighbours import interpolated, running_median, thinned
from .stripes import FEWEST_CELLS, FEWEST_VIEWS, find_stripes

_GROSS = 0.2  # of the data's range


@dataclass(frozen=True)
class Offsets:
    """An unknown for each cell and one for each view, both with a Gaussian prior.

    A cell's takes ⟨b, r⟩·b from the residual r along that cell, where b is `by_cell`. What many
    neighbours share stays, or the prior could dim a body that is centred on the axis. The
    views' go half before that and half after, which keeps the map self-adjoint.
    """

    by_cell: Tensor
    by_view: Tensor | None
    high_pass: Tensor

    def remove(self, residual: Tensor) -> Tensor:
        residual = self._without_views(residual)
        sums = (self.by_cell * residual).sum(-2, keepdim=True)
        taken = functional.conv1d(sums.flatten(0, -2)[:, None], self.high_pass, padding="same")
        return self._without_views(residual.addcmul(self.by_cell, taken.view_as(sums), value=-1))

    def _without_views(self, residual: Tensor) -> Tensor:
        if self.by_view is None:
            return residual
        sums = (self.by_view * residual).sum(-1, keepdim=True)
        return residual.addcmul(self.by_view, sums, value=-1)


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
        if (found := mend(operator, data.detach())) is None:
            return DetectorFaults(), measurement
        data = data + (found.data - data.detach()).nan_to_num(0, 0, 0)
        measurement = replace(measurement, data=data, faults=measurement.faults | found.faults)
        if found.left_out is not None:
            measurement = measurement.with_weights(~found.left_out)
        return DetectorFaults(found.of_cells, found.of_views, tuple(found.faults)), measurement

    def reweight(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        if self._of_cells is None or measurement.noise_std is None:
            return measurement
        weights, noise = measurement.weights, measurement.noise_std
        weights = torch.ones_like(measurement.data) if weights is None else weights
        gains, by_view = weights.sqrt(), None
        by_cell = gains * _shares(self._of_cells, weights.sum(-2, keepdim=True), noise)[0]
        if self._of_views is not None:
            by_view = gains * _shares(self._of_views, weights.sum(-1, keepdim=True), noise)[1]
        reach = max(weights.shape[-1] // 8, 8)
        lags = torch.arange(-reach, reach + 1, dtype=gains.dtype, device=gains.device).abs()
        high_pass = (lags - reach) / reach**2 + (lags == 0)
        return replace(measurement, nuisance=Offsets(by_cell, by_view, high_pass[None, None]))

    @property
    def summary(self) -> str:
        return ", ".join(self._found)


class Mended(NamedTuple):
    """Sinograms, the masks of the faults found, and what a fit must still allow for."""

    data: Tensor
    faults: dict[str, Tensor]
    left_out: Tensor | None
    of_cells: Tensor | None
    of_views: Tensor | None


def mend(operator: Operator, data: Tensor, span: float | None = None) -> Mended | None:
    """None if the data (N, C, ..., views, cells) is no scan, or shows no fault.

    Given the range of the whole scan's values as `span`, each row is mended by itself.
    """
    views, cells = data.shape[-2:]
    if (
        operator.view_axis != -2
        or data.is_complex()
        or views < FEWEST_VIEWS
        or cells < FEWEST_CELLS
    ):
        return None
    scanner = next((part for part in operator.modules() if isinstance(part, Scanner)), None)
    angles, center = torch.arange(views, device="cpu") * 180 / views, None
    if scanner is not None and (len(scanner.angles_deg), scanner.detectors) == (views, cells):
        angles, center = scanner.angles_deg.cpu(), scanner.center
    angles, order = angles.sort(stable=True)
    order, back = (index.to(data.device) for index in (order, order.argsort()))
    sinograms = data.index_select(-2, order)
    smooth = running_median(thinned(sinograms, -2), 5).flatten(1)
    spans = smooth.amax(1) - smooth.amin(1) if span is None else data.new_tensor(span)
    spans = spans.view(-1, *[1] * (data.ndim - 1))
    on_host = spans.cpu()

    mended, spikes = without_zingers(sinograms, spans, float(angles.diff().quantile(0.5)))
    bad = bad_cells(mended, center, on_host)
    filled = interpolated(mended, bad)
    offsets, of_cells, striped, passing = find_stripes(filled, center, spans, bad)
    bad = bad | (offsets.abs() > _GROSS * spans).cpu()  # dead, where too little moves to show it
    mended = interpolated(mended - offsets, passing | bad)
    drift, of_views, drifting = (x.to(data.device) for x in find_drift(mended, on_host))

    bad, passing = bad.to(data.device), passing.to(data.device)
    gaps = bad | spikes | passing
    faults = {
        "bad cells": bad,
        "zingers": (spikes & ~bad).index_select(-2, back),
        "stripes": (striped | passing.any(-2, keepdim=True)) & ~bad,
        "drifting views": drifting.index_select(-2, back),
    }
    masks = [*faults.values(), of_cells, of_views, gaps]
    *seen, has_stripes, has_drift, has_gaps = torch.stack([m.any() for m in masks]).tolist()
    if not (has_stripes or has_drift or has_gaps):
        return None
    left_out = gaps & ~(bad & is_bridged(mended, gaps, spans)) if has_gaps else None
    return Mended(
        (mended - drift).index_select(-2, back),
        {name: mask for (name, mask), is_seen in zip(faults.items(), seen, strict=True) if is_seen},
        None if left_out is None else left_out.index_select(-2, back),
        of_cells if has_stripes or has_drift else None,
        of_views if has_drift else None,
    )


@elementwise
def _shares(variance: Samples, weight: Samples, noise_std: Scalars) -> tuple[Samples, Samples]:
    """For offsets whose rays weigh this much together: as one map takes them, and as two halves."""
    known, weight = variance * weight, weight.clamp(min=1e-20)
    share = torch.where(known > 0, known / (known + noise_std**2), 0)
    return (share / weight).sqrt(), ((1 - (1 - share).sqrt()) / weight).sqrt()
