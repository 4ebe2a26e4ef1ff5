"""A widefield PSF's aberration, from the part of a file's first stack that has the most detail."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddir_torch.batch.deblur.scene import read_volume
from ddir_torch.estimation.psf.aberration import (
    Stack,
    is_mirrored,
    likeliest_aberration,
    likeliest_aperture,
)
from ddir_torch.io.header import Header
from ddir_torch.preparation.file_blur import FileBlur
from ddir_torch.preparation.optics import Microscope
from ddir_torch.tiling.detail import most_detailed_part
from ddir_torch.tiling.tiles import Window

_WAVES = [step / 25 for step in range(9)]
_APERTURES = 0.93, 0.86, 0.8, 0.74  # of the objective's
_PSF = 55, 63, 63  # the largest that is used
_SHORT_PSF = 39, 41, 41


def fitted_microscope(
    microscope: Microscope, voxel: list[float], depth: int, read: Callable[[Window], np.ndarray]
) -> tuple[Microscope, float]:
    """The microscope, with the aperture that its light fills, and the spherical aberration.

    `read` gives windows (D, H, W) of a stack with `depth` planes. A specimen's stated index is
    trusted, so only the direction of the planes is found in the aberration's place.
    """
    if microscope.pinhole is not None or (data := most_detailed_part(depth, read)) is None:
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
