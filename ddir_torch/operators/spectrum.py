"""An operator's GᵀG as a filter, which the default method inverts."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..kernels import correlation, dct
from ..kernels.vectors import each


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues of GᵀG, shaped (N or 1, C or 1, ...).

    They belong to the real FFT on `grid`, or to the cosine transform where `grid` is None.
    `exact` is True, or says for which problems they are; if False, they only precondition.
    """

    eigenvalues: Tensor
    grid: tuple[int, int] | None
    exact: bool | Tensor

    def solve(self, images: Tensor, damping: Tensor) -> Tensor:
        """(GᵀG + damping)⁻¹ images."""
        gains = (self.eigenvalues + each(damping)).reciprocal()
        if self.grid is None:
            return dct.multiply_spectrum(images, gains)
        filtered = correlation.multiply_spectrum(images, gains, self.grid)
        return filtered[..., : images.shape[-2], : images.shape[-1]]


def exact_where(spectrum: Spectrum | None, holds: Tensor) -> Spectrum | None:
    """`spectrum`, with its closed form kept to the problems for which it `holds`."""
    if spectrum is None or spectrum.exact is False or holds.all():
        return spectrum
    return replace(spectrum, exact=holds & spectrum.exact) if holds.any() else None


def as_preconditioner(spectrum: Spectrum | None) -> Spectrum | None:
    """What is left once another model follows. A blur's inverse rings where it does not hold."""
    return spectrum if spectrum is not None and spectrum.exact is False else None


def squared_frequencies(grid: tuple[int, int], like: Tensor) -> Tensor:
    """|ω|² on the real FFT's grid, in cycles per pixel."""
    rows = torch.fft.fftfreq(grid[0], dtype=like.dtype, device=like.device)
    columns = torch.fft.rfftfreq(grid[1], dtype=like.dtype, device=like.device)
    return rows[:, None] ** 2 + columns**2
