"""An operator, a data fidelity and a prior, for a batch of measurements."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..denoisers.prior import Prior
from ..fidelity.base import DataFidelity, Estimate
from ..fidelity.measurement import Measurement
from ..kernels.vectors import dot, each
from ..operators.base import Operator
from ..operators.selection import Selection

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Problem:
    """What a method works on: N problems, with images (N, C, ...) and numbers (N,)."""

    operator: Operator
    fidelity: DataFidelity
    prior: Prior
    measurement: Measurement
    bounds: Bounds | None = None

    @property
    def delta(self) -> Tensor:
        assert self.measurement.delta is not None
        return self.measurement.delta

    @property
    def noise_std(self) -> Tensor:
        assert self.measurement.noise_std is not None
        return self.measurement.noise_std

    def residual(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """W(G(u) − v), whose `vjp` is the data term's gradient, and the misfit."""
        estimate = Estimate(self.operator, images)
        now = self.fidelity.reweight(self.measurement, estimate)
        if now is self.measurement and not now.is_weighted:
            return self.operator.residual_and_misfit(images, now.data)
        residual = estimate.predicted - now.data
        weighted = now.weigh(residual)
        return weighted, dot(residual, weighted).clamp(min=0)

    def data_step(
        self,
        images: Tensor,
        anchor: Tensor,
        damping: Tensor,
        gain: Tensor | None = None,
        warm_start: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The u within the bounds nearest argmin misfit(u) + damping·‖u − anchor‖².

        `images` are the current ones. With u come its misfit and the next step's `warm_start`.
        """
        estimate = Estimate(self.operator, images)
        known = warm_start if warm_start is not None and warm_start.numel() else None
        fit, now = self.fidelity.data_step(self.measurement, estimate, anchor, damping, gain, known)
        u, misfit = self.project(fit.image), fit.misfit
        if u is not fit.image or misfit is None:
            misfit = now.misfit(self.operator(u))
        return u, misfit, u.new_empty(len(u), 0) if fit.warm_start is None else fit.warm_start

    def _short_data_step(
        self, start: Estimate, anchor: Tensor, damping: Tensor, gain: Tensor
    ) -> Tensor:
        """`data_step`'s u alone, from a start that brings its preconditioner."""
        fit = self.fidelity.data_step(self.measurement, start, anchor, damping, gain)[0]
        return self.project(fit.image)

    def denoise(self, images: Tensor, warm_start: Tensor) -> tuple[Tensor, Tensor]:
        """The denoiser at its own strength, or at the data's noise level if it has none."""
        return self.prior.denoise(images, self._own_sigma, warm_start)

    def project(self, images: Tensor) -> Tensor:
        """The nearest images within the bounds."""
        if (floor := self.measurement.floor) is not None:
            images = torch.maximum(images, each(floor, images))
        return images if self.bounds is None else images.clamp(*self.bounds)

    def is_explained(self, misfit: Tensor, tau: float) -> Tensor:
        return self.fidelity.is_explained(self.measurement, misfit, tau)

    @property
    def _own_sigma(self) -> Tensor | None:
        return self.noise_std if self.prior.needs_sigma else None

    def select(self, images: Tensor, selection: Selection) -> "Problem":
        """The selected problems, whose current `images` are given, with the operator bound."""
        fidelity, measurement, index = self.fidelity, self.measurement, selection.index
        if len(index) < selection.total:
            fidelity, measurement = fidelity.select(index), measurement.select(index)
        operator = measurement.corrected(self.operator.bind(images, selection), images)
        return replace(self, operator=operator, fidelity=fidelity, measurement=measurement)
