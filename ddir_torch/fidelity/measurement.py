"""A batch of data, and how far to trust each sample."""

import copy
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, Protocol, Self, TypeVar

import torch
from torch import Tensor

from ..kernels.vectors import dot, ratio
from ..operators.base import Operator
from .photons import NoiseLine

Holder = TypeVar("Holder")


class Nuisance(Protocol):
    """Unknowns that add to the data, such as a stripe for each detector cell.

    They are eliminated from the least-squares problem (variable projection). Each tensor among
    its attributes has one row for each problem, or one for all.
    """

    def remove(self, residual: Tensor) -> Tensor:
        """What they leave of a residual that is already scaled by the root of the weights.

        The map must be linear and self-adjoint, with eigenvalues from 0 to 1.
        """


@dataclass(frozen=True)
class Measurement:
    """N problems' data (N, C, ...), and what is known of its errors. Numbers are shaped (N,).

    Attributes:
        weights: each sample's inverse variance, relative to `noise_std`; 0 ignores the sample.
        noise_std: the deviation of a sample of weight 1; None until it is given or estimated.
        delta: the root of the misfit that the true image would have.
        is_level_given: whether the caller gave the noise level, which then must stay.
        nuisance: unknowns that are fitted with the image.
        psf: for a blur, a correction of its PSFs (N or 1, C or 1, ...), which replaces them.
        floor: the least value that a pixel of the image can have.
        photons: how the variance grows with the light, for the problems whose gain is not 0.
        faults: by name, masks of the samples found faulty, which broadcast to the data.
        doubts: for each sentence that names a cause, the problems whose result it may spoil.
        censored: 1 where a sample stands for any higher value, −1 for any lower, and else 0.
        kept: a mask of the samples that go into the result as they came.
        is_level_bound: the problems whose `noise_std` is only an upper bound.
        estimates: by name, each channel's value and its standard error, (N, C, 2).
        memo: what one term of a calibration leaves for the next. A changed copy starts without.
    """

    data: Tensor
    weights: Tensor | None = None
    noise_std: Tensor | None = None
    delta: Tensor | None = None
    is_level_given: bool = False
    nuisance: Nuisance | None = None
    psf: Tensor | None = None
    floor: Tensor | None = None
    photons: NoiseLine | None = None
    faults: dict[str, Tensor] = field(default_factory=dict)
    doubts: dict[str, Tensor] = field(default_factory=dict)
    censored: Tensor | None = None
    kept: Tensor | None = None
    is_level_bound: Tensor | None = None
    estimates: dict[str, Tensor] = field(default_factory=dict)
    memo: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def has_photons(self) -> Tensor:
        """Which problems are weighted by their photons."""
        if self.photons is None:
            return self.data.new_zeros(len(self.data), dtype=torch.bool)
        return (self.photons.gain.flatten(1).amin(1) > 0).expand(len(self.data))

    @property
    def samples(self) -> Tensor:
        """How many of each problem's samples count."""
        if self.weights is None:
            return self.data.real.new_full((len(self.data),), self.data.shape[1:].numel())
        used = self.weights.expand(self.data.shape).flatten(1).count_nonzero(1)
        return used.clamp(min=1).to(self.weights.dtype)

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None or self.nuisance is not None

    def with_noise(self, std: Tensor) -> Self:
        """With this `noise_std`, and the `delta` that follows from it."""
        std = std.to(self.data.real).expand(len(self.data))
        return replace(self, noise_std=std, delta=std * self.samples.sqrt())

    def with_weights(self, factors: Tensor) -> Self:
        """With the weights multiplied by `factors`."""
        weights = factors.to(self.data.real) if self.weights is None else self.weights * factors
        return replace(self, weights=weights.expand(self.data.shape))

    def with_censored(self, side: Tensor) -> Self:
        """With more samples marked in `censored`."""
        side = side.to(self.data.dtype)
        return replace(self, censored=side if self.censored is None else self.censored + side)

    def weigh(self, residual: Tensor) -> Tensor:
        """W·residual, where the misfit is ⟨residual, W·residual⟩."""
        if self.nuisance is None:
            return residual if self.weights is None else self.weights * residual
        if self.weights is None:
            return self.nuisance.remove(residual)
        gains = self.weights.sqrt()
        return gains * self.nuisance.remove(gains * residual)

    def misfit(self, predicted: Tensor) -> Tensor:
        """The weighted sum of squares by which `predicted` misses the data."""
        residual = predicted - self.data
        return dot(residual, self.weigh(residual)).clamp(min=0)

    def corrected(self, operator: Operator, images: Tensor) -> Operator:
        """The bound operator, with the PSFs that fit this measurement."""
        return operator if self.psf is None else operator.with_psf(self.psf, images)

    def select(self, index: Tensor) -> Self:
        chosen = select_rows(replace(self, nuisance=None), index)
        return replace(chosen, nuisance=self.nuisance and select_rows(self.nuisance, index))

    def correlation(self, residual: Tensor, pattern: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted cosine between a residual and a pattern, and that residual's norm."""
        weighted = self.weigh(residual)
        norm = dot(residual, weighted).sqrt()
        return ratio(dot(pattern, weighted), norm * dot(pattern, self.weigh(pattern)).sqrt()), norm


def select_rows(holder: Holder, index: Tensor) -> Holder:
    """A copy in which each tensor that has a row for each problem keeps those at `index`."""

    def rows(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: rows(item) for name, item in value.items()}
        if is_dataclass(value):
            return select_rows(value, index)
        has_rows = torch.is_tensor(value) and value.ndim and len(value) > 1
        return value[index.to(value.device)] if has_rows else value

    chosen = copy.copy(holder)
    vars(chosen).update(rows(vars(holder)))
    return chosen
