"""What the tiles of a scene, or the frames of a series, must share to be treated alike."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ddir_torch.denoisers.prior import contrast
from ddir_torch.fidelity.base import DataFidelity
from ddir_torch.operators.blur import Blur
from ddir_torch.solver.result import Result
from ddir_torch.tiling.gaps import interpolated
from ddir_torch.tiling.overlaps import width_of
from ddir_torch.tiling.survey import Reader, survey

Reconstruct = Callable[..., Result]  # as `ddir.reconstruct`, but NaN is a missing sample
CALIBRATE_ONLY = {"iterations": 0, "max_iterations": None, "verify": False}


class Calibration(NamedTuple):
    fidelity: DataFidelity | None
    contrast: float  # as the default method would measure it on the whole
    coarse: torch.Tensor  # (1, C, ...) the first frame on a coarse grid, with its gaps filled
    fills: list[float]
    is_verified: bool  # whether the plan would verify the whole, if it was asked


def calibrate(
    reconstruct: Reconstruct,
    blur: Blur,
    frames: Sequence[Reader],
    shape: tuple[int, ...],
    largest: Sequence[int] | None,
    asks_plan: bool,
) -> Calibration:
    """From all of each frame, which has `shape`, or from a sample no larger than `largest`."""
    psf = blur.psf.cpu().numpy().reshape(-1, *blur.psf.shape[-len(shape) :])
    gap = max(width_of(psf, -2), width_of(psf, -1))
    surveys = [found for read in frames if (found := survey(read, shape, largest, gap))]
    if not surveys:
        raise ValueError("has nothing but NaN or infinite values")
    margins = [(0, 0)] * len(shape) + [(gap, 0)]
    apart = [np.pad(found.sample, margins, constant_values=math.nan) for found in surveys]
    light = torch.from_numpy(np.concatenate(apart, -1)[None, ..., gap:]).to(blur.psf.device)
    overviews = torch.from_numpy(np.stack([found.overview for found in surveys]))
    values = overviews[overviews.isfinite()]
    # A fixed count of iterations would switch the verification off.
    start = reconstruct(
        opened(blur), light, **({"max_iterations": 0} if asks_plan else CALIBRATE_ONLY)
    )

    # The method measures the contrast after its first data step, which adds some detail.
    seen = light.isfinite()
    for is_faulty in start.faults.values():
        seen &= ~is_faulty
    whole, before, after = (
        float(contrast(x[None])) for x in (values, light[seen], start.image[seen])
    )
    added = max(0, after**2 - before**2) * min(1, whole / before) ** 2
    coarse = interpolated(overviews[:1]).to(light.device)
    fills = [value for found in surveys for value in found.fills]
    return Calibration(
        start.fidelity, (whole**2 + added) ** 0.5, coarse, fills, start.support is not None
    )


def opened(blur: Blur) -> Blur:
    return Blur(blur.psf, "open", blur.spatial_ndim, blur.voxel_size)
