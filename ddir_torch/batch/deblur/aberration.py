"""A widefield PSF's aberration, from the part of a file's first stack that has the most detail."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from ddir_torch.batch.deblur.scene import read_volume
from ddir_torch.estimation.psf.aberration import (
    SMALLEST,
    Stack,
    is_mirrored,
    likeliest_aberration,
    likeliest_aperture,
)
from ddir_torch.io.header import Header
from ddir_torch.preparation.file_blur import FileBlur
from ddir_torch.preparation.optics import Microscope
from ddir_torch.tiling.tiles import Window

_WAVES = [step / 25 for step in range(9)]
_APERTURES = 0.93, 0.86, 0.8, 0.74  # of the objective's
_PART, _PSF = (40, 96, 96), (55, 63, 63)  # the largest that are used
_SHORT_PSF = 39, 41, 41


def fitted_microscope(
    microscope: Microscope, voxel: list[float], depth: int, read: Callable[[Window], np.ndarray]
) -> tuple[Microscope, float]:
    """The microscope, with the aperture that its light fills, and the spherical aberration.

    `read` gives windows (D, H, W) of a stack with `depth` planes. A specimen's stated index is
    trusted, so only the direction of the planes is found in the aberration's place.
    """
    if microscope.pinhole is not None or (data := _part(depth, read)) is None:
        return microscope, 0.0
    binning = min(math.ceil(0.9 * microscope.wavelength / (2 * microscope.na) / voxel[1]), 4)
    stack = Stack(torch.from_numpy(data), voxel[0] / voxel[1], binning)
    shape = [min(most, 2 * length - 1) for most, length in zip(_PSF, data.shape, strict=True)]

    def psfs(of: Microscope, *waves: float, shape: list[int] = shape) -> Tensor:
        return torch.from_numpy(of.psfs(voxel, shape, waves)).float()

    waves = 0.0
    if microscope.depth and is_mirrored(stack, psfs(microscope, 0)[0]):
        microscope = replace(microscope, depth=-microscope.depth)
    elif not microscope.depth:
        index, is_negative = likeliest_aberration(stack, psfs(microscope, *_WAVES))
        waves = -_WAVES[index] if is_negative else _WAVES[index]
    smaller = [replace(microscope, na=round(share * microscope.na, 2)) for share in _APERTURES]
    options = [microscope, *smaller]
    # Without the far cone. Or else haze that was subtracted would pass for a smaller aperture.
    short = list(map(min, _SHORT_PSF, data.shape))
    index = likeliest_aperture(stack, (psfs(one, waves, shape=short)[0] for one in options))
    return options[index], waves


def read_first_stack(
    path: Path, header: Header, blur: FileBlur, channel: int, window: Window
) -> np.ndarray:
    pages = np.arange(header.page_count).reshape(header.stack_shape)
    at: dict[int | None, Any] = {blur.depth_axis: slice(None), blur.channel_axis: channel}
    planes = pages[tuple(at.get(axis, 0) for axis in range(pages.ndim))].tolist()
    return read_volume(path, header, planes, window)[
        ..., channel if blur.channel_axis is None else 0
    ]


def _part(depth: int, read: Callable[[Window], np.ndarray]) -> np.ndarray | None:
    """On a scale of 1. None if it is too small, or has gaps or clipped samples."""
    step = math.ceil(depth / 5)
    some = np.nan_to_num(read((slice(step // 2, None, step),)).astype(np.float32), False, 0, 0, 0)
    shape = depth, *some.shape[1:]
    if min(np.subtract(shape, SMALLEST)) < 0 or not (peak := np.abs(some).max()):
        return None
    some = ndimage.uniform_filter(some / peak, (1, 3, 3))[:, ::3, ::3]
    detail = np.abs(ndimage.laplace(some, axes=(1, 2)))
    detail = ndimage.uniform_filter(detail, (1, _PART[1] // 3, _PART[2] // 3), mode="constant")
    centre = np.multiply(np.unravel_index(detail.argmax(), detail.shape), (step, 3, 3))
    sides = np.minimum(_PART, shape)
    starts = np.clip(centre - sides // 2, 0, shape - sides)
    data = read(tuple(map(slice, starts.tolist(), (starts + sides).tolist()))).astype(float)
    # A dim stack piles up at 0 too, but never in a whole 5×5×3 block, as a fill value does.
    is_level = ndimage.maximum_filter(data, (3, 5, 5)) == ndimage.minimum_filter(data, (3, 5, 5))
    if not np.isfinite(data).all() or is_level.any():
        return None
    return ((data - data.min()) / np.ptp(data)).astype(np.float32)
