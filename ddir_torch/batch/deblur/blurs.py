"""The blur that the options ask for, for each file."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from ddir_torch.batch.deblur.microscope import computed_blur
from ddir_torch.batch.deblur.settings import Deblurring, numbers
from ddir_torch.batch.settings import describe, named_errors
from ddir_torch.io.header import Header, VoxelSize
from ddir_torch.io.limits import Cost, check_size
from ddir_torch.io.psf import read_psf, read_psf_axes
from ddir_torch.preparation import size_of
from ddir_torch.preparation.file_blur import NANOMETRES, FileBlur, Grid, fitted
from ddir_torch.preparation.given_psf import GivenPsf, gaussian, measured, stacked

_LEAST_REFUSED_SIGMA = 8  # pixels; a narrower Gaussian may be meant even for a sliver of a picture


class Blurs:
    def __init__(self, asked: Deblurring, max_pixels: int) -> None:
        self._asked, self._max_pixels = asked, max_pixels
        self._given = None if asked.psf is None else _read(asked, max_pixels)
        self._fitted = functools.cache(self._fit)
        self.notes = self._given.notes if self._given else []
        self.settings = {"psf": None}
        if self._given:
            kernels = self._given.kernels.astype(np.float32)
            self.settings = {"psf": describe(kernels[0] if len(kernels) == 1 else kernels)}

    def of(self, path: Path, header: Header) -> FileBlur:
        blur = self._fitted(grid := grid_of(header, self._asked.voxel_size))
        if not self._asked.is_computed or blur.depth_axis is None:
            return blur
        from ddir_torch.batch.deblur.aberration import read_first_stack  # SciPy is slow to import

        read = functools.partial(read_first_stack, path, header, blur)
        return computed_blur(self._asked, grid, read)

    def source(self, blur: FileBlur, header: Header, page: int) -> str:
        """Where this page's PSF comes from, in words."""
        asked = self._asked
        if asked.blind:
            return "estimated from the data"
        if asked.sigma is not None:
            return f"a Gaussian with a deviation of {size_of(numbers(asked.sigma))} pixels"
        names, channel = (
            blur.sources or [path.name for path in asked.psf_files],
            blur.channel_of(header, page),
        )
        names = names if channel is None or len(names) < 2 else [names[channel]]
        if not names:
            return "given as an array"
        return f"{'computed:' if asked.is_computed else 'read from'} {'; '.join(names)}"

    def _fit(self, grid: Grid) -> FileBlur:
        asked = self._asked
        if asked.is_computed:
            blur = computed_blur(asked, grid)
        elif given := self._given if asked.sigma is None else self._gaussian(grid):
            blur = fitted(given, grid)
        else:
            return FileBlur(None, grid.voxel_size)
        if blur.depth_axis is not None and asked.blind:
            raise ValueError(
                f"the PSF is 3-D and the data is {grid}, but --blind is for pictures, not volumes"
            )
        return blur

    def _gaussian(self, grid: Grid) -> GivenPsf:
        sigmas = numbers(self._asked.sigma)
        along = sigmas * 2 if len(sigmas) == 1 else sigmas
        lengths = [(side + 1) // 2 for side in grid.widest_psf(len(along))]
        if any(s > max(n, _LEAST_REFUSED_SIGMA) for s, n in zip(along, lengths, strict=True)):
            raise ValueError(
                f"a Gaussian of {size_of(sigmas)} pixels is wider than the data, which is {grid}; "
                "did you mean nanometres? --sigma is in pixels, so divide by the pixel size"
            )
        sides = [2 * round(4 * sigma) + 1 for sigma in along]
        check_size("the PSF of --sigma", sides, self._max_pixels, Cost.SOLVED)
        return gaussian(sigmas)


def grid_of(header: Header, voxel_size: Sequence[float] | None = None) -> Grid:
    shape = *header.stack_shape, header.height, header.width
    voxel = _voxel_size(voxel_size, header.voxel_size)
    return Grid(header.stack_axes, shape, header.colours, voxel, header.optics, header.is_axial)


def _read(asked: Deblurring, max_pixels: int) -> GivenPsf:
    """The prepared kernels of one file or array, or of a file for each channel."""
    parts = []
    for path in asked.psf_files:
        with named_errors(f"the PSF {path}"):
            values, notes = read_psf(path, asked.psf_name, max_pixels)
            axes, voxel_size = read_psf_axes(path, values.ndim)
        parts.append(measured(values, axes, voxel_size, notes, f"the PSF {path}"))
    if not parts:
        values = np.asarray(asked.psf.detach().cpu() if torch.is_tensor(asked.psf) else asked.psf)
        parts.append(measured(values, "YX".rjust(values.ndim, "Q"), VoxelSize(), [], "the PSF"))
    sizes = [_voxel_size(asked.psf_voxel_size, part.voxel_size) for part in parts]
    if len(parts) == 1:
        return replace(parts[0], voxel_size=sizes[0], notes=[f"PSF: {n}" for n in parts[0].notes])
    if len(set(sizes)) > 1 or len({part.kernels.ndim for part in parts}) > 1:
        raise ValueError(
            f"the PSFs ({', '.join(map(str, parts))}) differ in their axes or voxel size; "
            "those of one run must agree"
        )
    named = zip(asked.psf_files, parts, strict=True)
    notes = [f"PSF {path.name}: {note}" for path, part in named for note in part.notes]
    return GivenPsf(stacked([k for part in parts for k in part.kernels]), sizes[0], notes)


def _voxel_size(nanometres: Sequence[float] | None, stated: VoxelSize) -> VoxelSize:
    """What the user gave for the last axes, and else what the file states."""
    given = [side / NANOMETRES for side in numbers(nanometres)]
    given *= 2 if len(given) == 1 else 1
    return VoxelSize(*stated[: 3 - len(given)], *given)
