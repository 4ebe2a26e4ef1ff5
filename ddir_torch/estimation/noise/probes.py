"""Orthonormal patterns in which an operator's data holds little but noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.correlation import squared_frequencies

SIDE = 8  # of a picture's patch
SPECTRUM_GRID = (64, 64)
_SPLITS = (8, 40), (24, 48)  # of its 64 patterns: how many are quiet, and how many are read
_VIEWS, _VIEW_PATTERNS = 16, 2
_MOST_PATCHES = 2**14  # of a channel; more would not sharpen the estimate


class Patches(NamedTuple):
    """Each is (N, C, patches).

    Attributes:
        level: the mean, in which each sample counts as it does in `quiet`.
        quiet: the mean energy of the quiet patterns, which is the variance for white noise.
        loud: that of the next ones, which tells how much signal leaks into `quiet`.
    """

    level: Tensor
    quiet: Tensor
    loud: Tensor


@dataclass(frozen=True)
class Probes:
    """`patterns` are (N or 1, K, h, w), the first `count` of them the quiet ones."""

    patterns: Tensor
    count: int
    stride: tuple[int, int]

    def fit_in(self, data: Tensor) -> bool:
        return all(n >= side for n, side in zip(data.shape[-2:], self.sides, strict=True))

    @property
    def sides(self) -> torch.Size:
        return self.patterns.shape[2:]

    @property
    def leverage(self) -> Tensor:
        """Each sample's share in a patch's quiet energy."""
        return self.patterns[:, : self.count].square().mean(1, keepdim=True)

    @property
    def freedom(self) -> float:
        """The degrees of freedom in a patch's quiet energy, less what its neighbours share."""
        return 0.75 * self.count

    @property
    def mean_over_median(self) -> float:
        """Of a patch's quiet energy, for noise (Wilson and Hilferty)."""
        return (1 - 2 / (9 * self.count)) ** -3

    def likeness(self, axes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The quiet and the loud patterns' correlation between neighbours, summed over `axes`."""
        steps = torch.stack([self.patterns.diff(dim=a).square().sum((2, 3)) for a in axes]).sum(0)
        quiet, loud = (-steps / 2 + len(axes)).tensor_split([self.count], 1)
        return quiet.mean(1), loud.mean(1)

    def read(self, data: Tensor) -> Patches:
        patches = self._cut(data)
        level = self._apply(self.leverage, patches)
        # Without its level, a patch on a huge offset keeps its digits.
        energies = self._apply(self.patterns, patches - level).square_()
        quiet, loud = (part.mean(-1) for part in energies.tensor_split([self.count], -1))
        return Patches(level[..., 0], quiet, loud)

    def mean(self, values: Tensor) -> Tensor:
        """Of each patch, as its `level` is."""
        return self._apply(self.leverage, self._cut(values))[..., 0]

    def _cut(self, data: Tensor) -> Tensor:
        """(N, C, patches, h·w). Of much data, an even sample of the rows of patches."""
        planes = data.reshape(*data.shape[:2], -1, *data.shape[-2:])
        for axis, side, stride in zip((3, 4), self.sides, self.stride, strict=True):
            planes = planes.unfold(axis, side, stride)
        depth, rows, columns = planes.shape[2:5]
        picked = torch.linspace(
            0, depth * rows - 1, min(depth * rows, -(-_MOST_PATCHES // columns))
        )
        picked = picked.round().long().to(data.device)
        return planes[:, :, picked // rows, picked % rows].flatten(-2).flatten(2, 3)

    def _apply(self, patterns: Tensor, patches: Tensor) -> Tensor:
        products = patches.flatten(1, -2) @ patterns.flatten(2).mT
        return products.unflatten(1, patches.shape[1:-1])


def picture_probes(transfer_power: Tensor | None, like: Tensor) -> list[Probes]:
    """The principal components of least variance, for the patches of a blurred, usual scene.

    The first set is the quietest, and the second has more freedom. `transfer_power` is the
    blur's on `SPECTRUM_GRID`, (N or 1, C or 1, ...).
    """
    host = torch.zeros((), dtype=torch.float64, device="cpu")  # the eigenvalues span 10¹⁰
    passed = host.new_ones(1, 1, 1, 1) if transfer_power is None else transfer_power.to(host)
    passed = (passed / passed.amax((2, 3), keepdim=True)).mean(1).nan_to_num(1) + 1e-7
    # The scene's power is 1/|ω|², and more at the lowest frequencies, so that no ramp leaks. The
    # slight stretch keeps a pattern and its transpose in a fixed order.
    squared = ((2 * math.pi) ** 2 * squared_frequencies(SPECTRUM_GRID, host)).clamp(min=0.1)
    stretch = 1 + 0.1 * torch.linspace(0, 1, squared.shape[-1]).to(host)
    lags = torch.fft.irfft2(passed * stretch * (1 / squared + squared**-4), SPECTRUM_GRID)
    apart = torch.arange(SIDE, device="cpu")[:, None] - torch.arange(SIDE, device="cpu")
    covariance = lags[:, apart[:, None, :, None], apart[None, :, None, :]].flatten(3).flatten(1, 2)
    patterns = torch.linalg.eigh(covariance).eigenvectors.mT.unflatten(2, (SIDE, SIDE)).to(like)
    return [Probes(patterns[:, :read], quiet, (SIDE // 2, SIDE // 2)) for quiet, read in _SPLITS]


def scan_probes(width: float, like: Tensor) -> Probes:
    """Patterns that alternate from view to view, and are about `width` cells smooth.

    A sample's broad features move little between two views, so only noise has these. They sum to
    zero along the detector, so a flickering beam has none of them either.
    """
    views = torch.linspace(-1, 1, _VIEWS, dtype=torch.float64, device="cpu")
    down = _orthonormal(views, views**0, _VIEWS)[-_VIEW_PATTERNS:]
    cells = torch.arange(-3 * width, 3 * width + 1).to(views) / width
    bell = (-0.5 * cells**2).exp()
    across = torch.linalg.qr(_orthonormal(cells, bell - bell.min(), 6).diff().mT).Q.mT
    patterns = (across[:, None, None, :] * down[None, :, :, None]).flatten(0, 1)
    return Probes(patterns[None].to(like), 2 * _VIEW_PATTERNS, (_VIEWS // 3, round(2 * width)))


def _orthonormal(places: Tensor, window: Tensor, count: int) -> Tensor:
    """The first polynomials under this window, one in each row."""
    powers = places[:, None] ** torch.arange(count).to(places)
    return torch.linalg.qr(window[:, None] * powers).Q.mT
