"""A given PSF, fitted to a file: which axes it spans, and on what grid."""

import functools
import hashlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddir_torch.io.header import Header, VoxelSize
from ddir_torch.io.optics import Optics
from ddir_torch.preparation import size_of
from ddir_torch.preparation.given_psf import GivenPsf, stacked

_SAME_VOXEL_WITHIN = 0.02
_MOST_RESAMPLING = 10  # beyond this factor, one of the two stated sizes is wrong
NANOMETRES = 1000  # in a micrometre


class Grid(NamedTuple):
    """What a PSF depends on in a file."""

    axes: str
    shape: tuple[int, ...]  # the stack's axes, then height and width
    colours: int
    voxel_size: VoxelSize
    optics: Optics
    is_axial: bool = False

    def find(self, name: str) -> int | None:
        """The last stack axis of this name that is longer than 1."""
        found = [n for n, axis in enumerate(self.axes) if axis == name and self.shape[n] > 1]
        return found[-1] if found else None

    @property
    def depth_axis(self) -> int | None:
        return self.find("Q") if self.find("Z") is None else self.find("Z")

    def widest_psf(self, ndim: int) -> list[int]:
        """The size of a kernel that carries light from any voxel to any other."""
        depth = 1 if self.depth_axis is None else self.shape[self.depth_axis]
        return [2 * length - 1 for length in (depth, *self.shape[-2:])[-ndim:]]

    def __str__(self) -> str:
        axes = f" ({self.axes}YX)" if self.axes.strip("Q") else ""
        colours = f" with {self.colours} colours" if self.colours > 1 else ""
        return f"{size_of(self.shape)}{axes}{colours}"


@dataclass(frozen=True, eq=False)
class FileBlur:
    kernels: np.ndarray | None  # (channels, [depth,] height, width); None: it is to be estimated
    voxel_size: VoxelSize
    depth_axis: int | None = None  # of the stack
    channel_axis: int | None = None  # of the stack; None: the kernels are those of the colours
    notes: list[str] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)  # of computed kernels, each in words
    skipped: frozenset[int] = frozenset()  # the channels that are to stay as they are

    @functools.cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for blurs that can share a batch."""
        kernels = np.empty(0) if self.kernels is None else self.kernels
        voxel_size = None if self.depth_axis is None else self.voxel_size
        digest = hashlib.sha256(kernels.tobytes()).digest()
        return kernels.shape, digest, self.channel_axis is None, voxel_size

    def psf_of(self, header: Header, page: int) -> np.ndarray | None:
        if self.kernels is None or (channel := self.channel_of(header, page)) is None:
            return self.kernels
        return self.kernels[channel : channel + 1]

    def channel_of(self, header: Header, page: int) -> int | None:
        if self.channel_axis is None:
            return None
        return int(np.unravel_index(page, header.stack_shape)[self.channel_axis])


def fitted(given: GivenPsf, grid: Grid) -> FileBlur:
    kernels, notes = given.kernels, []
    mismatch = f"the PSF is {given} but the data is {grid}"
    depth = grid.depth_axis if kernels.ndim == 4 else None
    if kernels.ndim == 4 and depth is None:
        planes, named = given.as_channels, grid.find("C")
        channels = 1 if named is None else grid.shape[named]
        if planes is None or len(planes) not in (grid.colours, channels):
            raise ValueError(
                f"{mismatch}, with no axis of depth; give a 2-D PSF or, if the data's pages "
                "are planes, label them Z (in ImageJ: Image > Properties)"
            )
        kernels = planes
    if kernels.ndim == 3 and grid.find("Z") is not None:
        notes.append("deblurred each plane on its own; a 3-D PSF or --sigma Z,Y,X does better")
    if given.is_flat and (depth is not None or kernels.shape[-2:] >= grid.shape[-2:]):
        raise ValueError(f"{mismatch}, and the PSF has no peak: all its values are equal")
    channel = _channel_axis(grid, len(kernels), depth, mismatch)
    if len(kernels) > 1:
        notes.append(f"used a PSF for each of its {len(kernels)} channels")
    kernels = _resampled(kernels, given.voxel_size, grid.voxel_size, notes)
    if depth is not None:
        shape = tuple(map(min, kernels.shape[1:], grid.widest_psf(3)))
        if shape != kernels.shape[1:]:
            kernels, size = stacked(list(kernels), shape), size_of(shape)
            notes.append(f"cropped the PSF to {size}, as no more of it lies within the volume")
    return FileBlur(kernels.astype(np.float32), grid.voxel_size, depth, channel, notes)


def _channel_axis(grid: Grid, count: int, depth: int | None, mismatch: str) -> int | None:
    if count == 1:
        return None
    unnamed = [n for n, axis in enumerate(grid.axes) if axis == "Q" and n != depth]
    named = grid.find("C")
    for axis in reversed(unnamed) if named is None else [named]:
        if grid.shape[axis] == count:
            return axis
    if grid.colours != count:
        raise ValueError(
            f"{mismatch}, which has no {count} channels; give one PSF, or one for each channel"
        )
    return None


def _resampled(kernels: np.ndarray, old: VoxelSize, new: VoxelSize, notes: list[str]) -> np.ndarray:
    pairs = list(zip(old, new, strict=True))[4 - kernels.ndim :]
    steps = [b / a if a and b and abs(b / a - 1) > _SAME_VOXEL_WITHIN else 1 for a, b in pairs]
    if set(steps) == {1}:
        return kernels
    sizes = [
        "×".join(f"{NANOMETRES * side:.4g}" if side else "?" for side in sides)
        for sides in zip(*pairs, strict=True)
    ]
    if max(*steps, 1 / min(steps)) > _MOST_RESAMPLING:
        notes.append(
            f"used the PSF as it is: voxels of {sizes[0]} nm there and {sizes[1]} nm here cannot "
            "both be right; see --voxel-size and --psf-voxel-size"
        )
        return kernels
    from ddir_torch.preparation.sampling import resampled  # SciPy is slow to import

    notes.append(f"resampled the PSF from voxels of {sizes[0]} nm to {sizes[1]} nm")
    return np.stack([resampled(kernel, steps) for kernel in kernels])
