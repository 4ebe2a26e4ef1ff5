"""The blur that the options ask for, for each file."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ddir_torch.batch.deblur.settings import Deblurring, numbers
from ddir_torch.batch.settings import describe, named_errors
from ddir_torch.io.header import Header, VoxelSize
from ddir_torch.io.psf import read_psf, read_psf_axes
from ddir_torch.preparation import size_of
from ddir_torch.preparation.file_blur import NANOMETRES, FileBlur, Grid, fitted
from ddir_torch.preparation.given_psf import GivenPsf, gaussian, measured, stacked


class Blurs:
    def __init__(self, asked: Deblurring, max_pixels: int) -> None:
        self._asked = asked
        self._given: GivenPsf | None = None
        if asked.sigma is not None:
            self._given = gaussian(numbers(asked.sigma))
        elif asked.psf is not None:
            self._given = _read(asked, max_pixels)
        self._fitted = functools.cache(self._fit)
        self.notes = self._given.notes if self._given else []
        self.settings = {"psf": None}
        if self._given and asked.psf is not None:
            kernels = self._given.kernels.astype(np.float32)
            self.settings = {"psf": describe(kernels[0] if len(kernels) == 1 else kernels)}

    def of(self, header: Header) -> FileBlur:
        return self._fitted(grid_of(header, self._asked.voxel_size))

    def source(self, header: Header, page: int) -> str:
        """Where this page's PSF comes from, in words."""
        asked, channel = self._asked, self.of(header).channel_of(header, page)
        if asked.blind:
            return "estimated from the data"
        if asked.sigma is not None:
            return f"a Gaussian with a deviation of {size_of(numbers(asked.sigma))} pixels"
        if asked.psf is None:
            return self.of(header).notes[0]
        names = [path.name for path in asked.psf_files]
        names = names if channel is None or len(names) < 2 else [names[channel]]
        return f"read from {', '.join(names)}" if names else "given as an array"

    def _fit(self, grid: Grid) -> FileBlur:
        given = self._computed(grid) if self._asked.na else self._given
        if given is None:
            return FileBlur(None, grid.voxel_size)
        blur = fitted(given, grid)
        if blur.depth_axis is not None and self._asked.blind:
            raise ValueError(
                f"the PSF is {given} but the data is {grid}, and --blind is for pictures, "
                "not volumes"
            )
        return replace(blur, notes=given.notes + blur.notes) if self._asked.na else blur

    def _computed(self, grid: Grid) -> GivenPsf:
        from ddir_torch.preparation.optics import microscope_psf, usual_index  # SciPy is slow

        asked = self._asked
        assert asked.na is not None
        is_volume = grid.depth_axis is not None and len(numbers(asked.voxel_size)) != 2
        stated = grid.voxel_size[0 if is_volume else 1 :]
        voxel = [NANOMETRES * side for side in stated if side]
        if len(voxel) < len(stated):
            raise ValueError(
                f"does not state its {'voxel' if is_volume else 'pixel'} size, which --na needs; "
                f"give --voxel-size {'Z,Y,X' if is_volume else 'Y,X'} in nanometres"
            )
        if not (wavelengths := numbers(asked.wavelength or grid.optics.wavelengths_nm)):
            raise ValueError("does not state its emission wavelength; give --wavelength in nm")
        index = asked.immersion_index or grid.optics.refractive_index or usual_index(asked.na)
        psf = functools.partial(microscope_psf, asked.na, index=index, pinhole=asked.pinhole)
        kernels = stacked([psf(nm, voxel, grid.widest_psf(len(voxel))) for nm in wavelengths])
        note = (
            f"computed a {'confocal' if asked.pinhole else 'widefield'} PSF of "
            f"{size_of(kernels.shape[1:])} for NA {asked.na:g}, index {index:g}, "
            f"{' and '.join(f'{w:g}' for w in wavelengths)} nm and voxels of "
            f"{size_of([round(side, 1) for side in voxel])} nm"
        )
        return GivenPsf(kernels, notes=[note])


def grid_of(header: Header, voxel_size: Sequence[float] | None = None) -> Grid:
    shape = *header.stack_shape, header.height, header.width
    voxel = _voxel_size(voxel_size, header.voxel_size)
    return Grid(header.stack_axes, shape, header.colours, voxel, header.optics)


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
