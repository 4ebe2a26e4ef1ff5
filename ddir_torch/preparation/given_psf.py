"""The kernels of a Gaussian or of a measured PSF, before any input is seen."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ddir_torch.io.header import VoxelSize
from ddir_torch.operators.blur import gaussian_psf
from ddir_torch.preparation import size_of

_LARGEST_BOX = 5  # a flat volume up to this side is a box filter; a larger one is a wrong file


class UnusablePsfError(ValueError):
    """Its message has the PSF's shape, and reads on with the data's."""


@dataclass(frozen=True, eq=False)
class GivenPsf:
    kernels: np.ndarray  # (channels, [depth,] height, width), each with a sum of 1
    voxel_size: VoxelSize = field(default_factory=VoxelSize)
    notes: list[str] = field(default_factory=list)
    stored_shape: tuple[int, ...] = ()
    unnamed_planes: np.ndarray | None = None  # as stored, if its file does not say what they are

    @property
    def is_flat(self) -> bool:
        return min(self.kernels.shape[-2:]) > _LARGEST_BOX and not np.ptp(self.kernels)

    @property
    def as_channels(self) -> np.ndarray | None:
        """The kernels if the planes are channels, and not depth."""
        if self.unnamed_planes is None:
            return None
        try:
            return stacked([kernel for kernel, _ in map(_prepared, self.unnamed_planes)])
        except ValueError:
            return None

    def __str__(self) -> str:
        shape = self.stored_shape or self.kernels.shape[len(self.kernels) == 1 :]
        channels = f" ({len(self.kernels)} channels)" if len(self.kernels) > 1 else ""
        return size_of(shape) + channels


def gaussian(sigmas: Sequence[float]) -> GivenPsf:
    if len(sigmas) == 1:
        return GivenPsf(gaussian_psf(sigmas[0]).numpy()[None])
    taps = (gaussian_psf(sigma).sum(0).numpy() for sigma in sigmas)
    return GivenPsf(functools.reduce(np.multiply.outer, taps)[None])


def stacked(kernels: Sequence[np.ndarray], shape: Sequence[int] | None = None) -> np.ndarray:
    """Kernels at one `shape`, by default the smallest that holds each, with their origins kept."""
    if shape is None and len({kernel.shape for kernel in kernels}) == 1:
        return np.stack(kernels)
    from ddir_torch.preparation.sampling import resized  # SciPy is slow to import

    shape = shape or [max(sides) | 1 for sides in zip(*(k.shape for k in kernels), strict=True)]
    return np.stack([resized(kernel, shape) for kernel in kernels])


def measured(
    values: np.ndarray, axes: str, voxel_size: VoxelSize, notes: list[str], name: str
) -> GivenPsf:
    stored_shape = values.shape
    subject = f"{name} ({size_of(stored_shape)})"
    stack = "".join(axis for axis, n in zip(axes[:-2], values.shape, strict=False) if n > 1)
    values = values.reshape([n for n in values.shape[:-2] if n > 1] + list(values.shape[-2:]))
    if stack in ("ZC", "ZQ", "QC"):
        values, stack = values.swapaxes(0, 1), stack[::-1]
    if stack not in ("", "Z", "Q", "C", "CZ", "QZ", "CQ", "QQ"):
        raise UnusablePsfError(f"{subject} has the axes {axes}, of which only C, Z, Y and X fit")
    channels = values if stack == "C" or len(stack) == 2 else values[None]
    kernels, sentences = [], []
    for number, channel in enumerate(channels, 1):
        where = f"channel {number}: " if len(channels) > 1 else ""
        try:
            kernel, changes = _prepared(channel)
        except ValueError as error:
            raise UnusablePsfError(f"{subject}: {where}{error}") from error
        kernels.append(kernel)
        if said := notes * (number == 1) + changes:
            sentences.append(where + "; ".join(said))
    planes = values if stack == "Q" else None
    return GivenPsf(stacked(kernels), voxel_size, sentences, stored_shape, planes)


def _prepared(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    from ddir_torch.preparation.psf import prepare_psf  # SciPy is slow to import

    return prepare_psf(values)
