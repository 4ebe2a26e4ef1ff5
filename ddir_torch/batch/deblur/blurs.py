"""The blur that was asked for, fitted to a file: which axes it spans, and on what grid."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddir_torch.batch.deblur.given_psf import GivenPsf, gaussian, measured, stacked, voxel_size_of
from ddir_torch.batch.deblur.settings import Deblurring, numbers
from ddir_torch.batch.settings import describe, digest
from ddir_torch.io.header import Header, Optics, VoxelSize
from ddir_torch.preparation import size_of

_SAME_VOXEL_WITHIN = 0.02
_MOST_RESAMPLING = 10  # beyond this factor, one of the two stated sizes is wrong
_NANOMETRES = 1000  # in a micrometre


class Grid(NamedTuple):
    """What a PSF depends on in a file."""

    axes: str
    shape: tuple[int, ...]  # the stack's axes, then height and width
    colours: int
    voxel_size: VoxelSize
    optics: Optics

    def find(self, name: str) -> int | None:
        """The last stack axis of this name that is longer than 1."""
        found = [n for n, axis in enumerate(self.axes) if axis == name and self.shape[n] > 1]
        return found[-1] if found else None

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

    @functools.cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for blurs that can share a batch."""
        kernels = np.empty(0) if self.kernels is None else self.kernels
        voxel_size = None if self.depth_axis is None else self.voxel_size
        return kernels.shape, digest(kernels.tobytes()), self.channel_axis is None, voxel_size

    def psf_of(self, header: Header, page: int) -> np.ndarray | None:
        if self.kernels is None or self.channel_axis is None:
            return self.kernels
        channel = np.unravel_index(page, header.stack_shape)[self.channel_axis]
        return self.kernels[channel : channel + 1]


class Blurs:
    def __init__(self, asked: Deblurring, max_pixels: int) -> None:
        self._asked = asked
        self._given: GivenPsf | None = None
        if asked.sigma is not None:
            self._given = gaussian(numbers(asked.sigma))
        elif asked.psf is not None:
            self._given = measured(asked, max_pixels)
        self._fitted = functools.cache(self._fit)
        self.notes = self._given.notes if self._given else []
        self.settings = {"psf": None}
        if self._given and asked.psf is not None:
            kernels = self._given.kernels.astype(np.float32)
            self.settings = {"psf": describe(kernels[0] if len(kernels) == 1 else kernels)}

    def of(self, header: Header) -> FileBlur:
        return self._fitted(grid_of(header, self._asked.voxel_size))

    def _fit(self, grid: Grid) -> FileBlur:
        given = self._computed(grid) if self._asked.na else self._given
        if given is None:
            return FileBlur(None, grid.voxel_size)
        kernels, notes = given.kernels, list(given.notes if self._asked.na else [])
        mismatch = f"the PSF is {given} but the data is {grid}"
        depth = _first(grid.find("Z"), grid.find("Q")) if kernels.ndim == 4 else None
        if kernels.ndim == 4 and depth is None:
            planes = given.as_channels
            if planes is None or len(planes) not in _channel_counts(grid):
                raise ValueError(
                    f"{mismatch}, with no axis of depth; give a 2-D PSF or, if the data's pages "
                    "are planes, label them Z (in ImageJ: Image > Properties)"
                )
            kernels = planes
        if kernels.ndim == 4 and self._asked.blind:
            raise ValueError(f"{mismatch}, and --blind is for pictures, not volumes")
        if kernels.ndim == 3 and grid.find("Z") is not None:
            notes.append("deblurred each plane on its own; a 3-D PSF or --sigma Z,Y,X does better")
        if given.is_flat and (depth is not None or kernels.shape[-2:] >= grid.shape[-2:]):
            raise ValueError(f"{mismatch}, and the PSF has no peak: all its values are equal")
        channel = _channel_axis(grid, len(kernels), depth, mismatch)
        if len(kernels) > 1:
            notes.append(f"used a PSF for each of its {len(kernels)} channels")
        kernels = _resampled(kernels, given.voxel_size, grid.voxel_size, notes)
        if depth is not None:
            kernels = _cropped(kernels, (grid.shape[depth], *grid.shape[-2:]), notes)
        return FileBlur(kernels.astype(np.float32), grid.voxel_size, depth, channel, notes)

    def _computed(self, grid: Grid) -> GivenPsf:
        from ddir_torch.preparation.optics import microscope_psf, usual_index  # SciPy is slow

        asked, depth = self._asked, _first(grid.find("Z"), grid.find("Q"))
        assert asked.na is not None
        is_volume = depth is not None and len(numbers(asked.voxel_size)) != 2
        stated = grid.voxel_size[0 if is_volume else 1 :]
        voxel = [_NANOMETRES * side for side in stated if side]
        if len(voxel) < len(stated):
            raise ValueError(
                f"does not state its {'voxel' if is_volume else 'pixel'} size, which --na needs; "
                f"give --voxel-size {'Z,Y,X' if is_volume else 'Y,X'} in nanometres"
            )
        if not (wavelengths := numbers(asked.wavelength or grid.optics.wavelengths_nm)):
            raise ValueError("does not state its emission wavelength; give --wavelength in nm")
        lengths = grid.shape[-2:]
        if is_volume and depth is not None:
            lengths = (grid.shape[depth], *lengths)
        index = asked.immersion_index or grid.optics.refractive_index or usual_index(asked.na)
        kernels = stacked(
            [
                microscope_psf(
                    asked.na, wavelength, voxel, _reach(lengths), index=index, pinhole=asked.pinhole
                )
                for wavelength in wavelengths
            ]
        )
        note = (
            f"computed a {'confocal' if asked.pinhole else 'widefield'} PSF of "
            f"{size_of(kernels.shape[1:])} for NA {asked.na:g}, index {index:g}, "
            f"{' and '.join(f'{w:g}' for w in wavelengths)} nm and voxels of "
            f"{size_of([round(side, 1) for side in voxel])} nm"
        )
        return GivenPsf(kernels, notes=[note])


def grid_of(header: Header, voxel_size: Sequence[float] | None = None) -> Grid:
    shape = *header.stack_shape, header.height, header.width
    voxel = voxel_size_of(voxel_size, header.voxel_size)
    return Grid(header.stack_axes, shape, header.colours, voxel, header.optics)


def _first(*axes: int | None) -> int | None:
    return next((axis for axis in axes if axis is not None), None)


def _channel_counts(grid: Grid) -> set[int]:
    named = grid.find("C")
    return {grid.colours, 1 if named is None else grid.shape[named]}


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
        "×".join(f"{_NANOMETRES * side:.4g}" if side else "?" for side in sides)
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


def _cropped(kernels: np.ndarray, lengths: Sequence[int], notes: list[str]) -> np.ndarray:
    shape = tuple(map(min, kernels.shape[1:], _reach(lengths)))
    if shape == kernels.shape[1:]:
        return kernels
    notes.append(f"cropped the PSF to {size_of(shape)}, as no more of it lies within the volume")
    return stacked(list(kernels), shape)


def _reach(lengths: Sequence[int]) -> list[int]:
    """The kernel's size that carries light from any voxel to any other."""
    return [2 * length - 1 for length in lengths]
