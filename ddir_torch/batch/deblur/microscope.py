"""The PSF of each channel, from the optics that the options give and else that the file states."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddir_torch.batch.deblur.settings import Deblurring, numbers
from ddir_torch.io.optics import CONFOCAL, TRANSMITTED, WIDEFIELD, Channel
from ddir_torch.preparation import size_of
from ddir_torch.preparation.file_blur import NANOMETRES, FileBlur, Grid, fitted
from ddir_torch.preparation.given_psf import GivenPsf, stacked
from ddir_torch.tiling.tiles import Window

NO_BLUR = (
    "give the blur with --sigma or --psf, or a microscope with --na and --wavelength; "
    "or have it estimated with --blind"
)
_USUAL_PINHOLE = 1.0  # Airy units


def computed_blur(
    asked: Deblurring, grid: Grid, read: Callable[[int, Window], np.ndarray] | None = None
) -> FileBlur:
    """`read` gives windows (D, H, W) of a channel's first stack, to fit its aberration to."""
    from ddir_torch.batch.deblur.aberration import fitted_microscope  # SciPy is slow to import
    from ddir_torch.preparation.optics import Microscope, usual_index

    if not (na := asked.na or grid.optics.numerical_aperture):
        raise ValueError(f"does not state its numerical aperture; {NO_BLUR}")
    index = asked.immersion_index or grid.optics.refractive_index or usual_index(na)
    voxel, notes = _voxel(asked, grid), []
    sides, largest = voxel, grid.widest_psf(len(voxel))
    if grid.is_axial:  # the plane through the axis
        sides, largest = [*voxel, voxel[1]], [*largest, 1]
    kernels, sources, channels = [], [], _channels(asked, grid)
    depth = NANOMETRES * (asked.depth or 0)
    for number, (_, nanometres, mode, pinhole) in enumerate(channels):
        if mode == TRANSMITTED or nanometres is None:
            kernels.append(np.ones([1] * len(voxel)))
            sources.append("none for transmitted light")
            continue
        if mode == CONFOCAL and pinhole is None:
            pinhole = _USUAL_PINHOLE
            notes = [f"took its confocal pinhole for {pinhole:g} Airy unit; see --pinhole"]
        microscope = Microscope(na, nanometres, index, pinhole, asked.sample_index, depth)
        psf = microscope.psfs(sides, largest, [waves := asked.spherical or 0.0])[0]
        if read and asked.spherical is None and len(voxel) == 3 and grid.depth_axis is not None:
            planes, its_read = grid.shape[grid.depth_axis], functools.partial(read, number)
            microscope, waves = fitted_microscope(microscope, voxel, planes, its_read)
            # A lower peak would earn it a larger kernel, which costs time and gains nothing.
            psf = microscope.psfs(sides, psf.shape, [waves])[0]
        kernels.append(psf[..., 0] if grid.is_axial else psf)
        kind = f"a confocal PSF ({pinhole:.2g} AU)" if pinhole else "a widefield PSF"
        source = f"{kind} for NA {na:g}, index {index:g}, {nanometres:.4g} nm"
        if microscope.na != na:
            source += f", with the smaller --na {microscope.na:g} that the stack shows"
        if asked.sample_index:
            source += f", --depth {microscope.depth / NANOMETRES:g} in index {asked.sample_index:g}"
            source += " (the planes run towards the coverslip)" * (microscope.depth < 0)
        if waves:
            source += f", --spherical {waves:g}"
            source += " (the aberration that the stack shows)" * (asked.spherical is None)
        sources.append(source)
    given = GivenPsf(stacked(kernels))
    note = (
        f"computed {'; '.join(sources)}; it is {size_of(given.kernels.shape[1:])} voxels of "
        f"{size_of([round(side, 1) for side in voxel])} nm"
    )
    blur = fitted(given, grid)
    skipped = frozenset(n for n, channel in enumerate(channels) if channel.mode == TRANSMITTED)
    return replace(blur, notes=[note, *notes, *blur.notes], sources=sources, skipped=skipped)


def _voxel(asked: Deblurring, grid: Grid) -> list[float]:
    """In nanometres, along the axes that the PSF spans."""
    is_volume = grid.depth_axis is not None and len(numbers(asked.voxel_size)) != 2
    stated = grid.voxel_size[0 if is_volume else 1 :]
    if not all(stated):
        raise ValueError(
            f"does not state its {'voxel' if is_volume else 'pixel'} size, which a computed PSF "
            f"needs; give --voxel-size {'Z,Y,X' if is_volume else 'Y,X'} in nanometres"
        )
    return [NANOMETRES * side for side in stated if side]


def _channels(asked: Deblurring, grid: Grid) -> list[Channel]:
    """One for each channel, or one for all if they are alike."""
    channels, given = list(grid.optics.channels) or [Channel()], numbers(asked.wavelength)
    if len(given) > 1 and len(given) != len(channels):
        channels = [channels[0] if len(channels) == 1 else Channel()] * len(given)
    wavelengths = (
        given * (len(channels) // len(given)) if given else [c.wavelength_nm for c in channels]
    )
    channels = [
        Channel(None, nm, c.mode, asked.pinhole or (c.pinhole if c.mode == CONFOCAL else None))
        for c, nm in zip(channels, wavelengths, strict=True)
    ]
    modes = {channel.mode for channel in channels}
    if modes == {TRANSMITTED}:
        raise ValueError(
            "shows transmitted light, which has no computed PSF; give --psf or --sigma"
        )
    if asked.na is None and (others := modes - {None, WIDEFIELD, CONFOCAL, TRANSMITTED}):
        raise ValueError(
            f"states a {others.pop()} microscope, whose PSF cannot be computed; give a bead's "
            "stack with --psf, or --na for a widefield or confocal PSF"
        )
    if any(c.wavelength_nm is None and c.mode != TRANSMITTED for c in channels):
        raise ValueError("does not state its emission wavelength; give --wavelength in nm")
    return channels[:1] if len(set(channels)) == 1 else channels
