"""Whether a picture shows a specimen: small things that shine on a dark, even ground."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...fidelity.censoring import censored_moments
from ...kernels.elementwise import Samples, Scalars, Sums, elementwise
from ...kernels.vectors import ratio
from .regression import Regression

_BLOCK = 6  # pixels along each side
_MOST_PIXELS = 2**20  # of a volume; more would not sharpen the estimate
# So many of the blocks at the darkest level make it a background. A volume's haze is nearly flat.
_FLAT_SHARE = {2: 0.08, 3: 0.25}


class Ground(NamedTuple):
    """Each is (N, C, 1).

    Attributes:
        level: that of the darkest blocks, without their noise, and its standard `error`.
        is_flat: whether so much lies at that level that it is a background.
        detail: the share of the light's energy that lies in structures of a few blocks.
    """

    level: Tensor
    error: Tensor
    is_flat: Tensor
    mean: Tensor
    brightest: Tensor
    detail: Tensor


def read_ground(data: Tensor, is_cut: Tensor | None, noise: Regression) -> Ground:
    """Of data (N, C, …, H, W) with NaN for what is missing. `is_cut` marks a cut from below."""
    grid = _blocks(data)
    levels = means = grid.flatten(2)
    if is_cut is not None:
        cut = _blocks(is_cut.to(data.dtype)).flatten(2)
        levels = _uncut(means, cut, noise)
    count = levels.isfinite().sum(2, keepdim=True)
    low = levels.sort().values.gather(2, count // 50)  # NaN comes last
    error = noise.at(low).sqrt() / _BLOCK
    # On a flat ground, the lowest fiftieth ends two deviations below it. Mean shift finds its top.
    rows, start, width = levels.flatten(0, 1), low.flatten(), error.flatten()
    total = near = None
    for _ in range(4):
        total, near, _ = _near_mode(rows, start, width, total, near, 1.5)
    _, near, mode = (x.view_as(low) for x in _near_mode(rows, start, width, total, near, 2))
    share = near / count
    if is_cut is not None:  # one block's share of cut samples is too rough for the level
        is_near = (levels - mode).abs() <= 5 * error
        pooled = (x.where(is_near, torch.nan).nanmean(2, True) for x in (means, cut))
        mode = _uncut(next(pooled), next(pooled), noise).where(is_cut.flatten(2).any(2, True), mode)
    brightest = levels.where(levels.isfinite(), mode).amax(2, keepdim=True)
    is_flat, light = share >= _FLAT_SHARE[data.ndim - 2], (levels - mode).view_as(grid)
    error = torch.where(is_flat, error / (share * count).sqrt(), error)
    return Ground(mode, error, is_flat, levels.nanmean(2, True), brightest, _detail(light))


@elementwise
def _near_mode(
    levels: Samples,
    low: Scalars,
    error: Scalars,
    total: Scalars | None,
    count: Scalars | None,
    errors: float,
) -> tuple[Sums, Sums, Scalars]:
    """The sum and count of the levels near the mode that the last sum and count give, and it."""
    mode = low + 1.5 * error
    if total is not None and count is not None:
        mode = torch.minimum(total / count, low + 2.1 * error).where(count > 0, low)
    is_near = (levels - mode).abs() <= errors * error
    return levels.where(is_near, 0), torch.where(is_near, torch.full_like(levels, 1), 0), mode


def _uncut(mean: Tensor, share: Tensor, noise: Regression) -> Tensor:
    """The mean of samples before this share of them was cut."""
    shift = censored_moments(share)[1]
    return mean - shift * noise.at(mean - shift * noise.at(mean).sqrt()).sqrt()


def _blocks(data: Tensor) -> Tensor:
    """Each block's mean, (N, C, planes, rows, columns)."""
    planes = data.reshape(data.shape[:2].numel(), -1, *data.shape[-2:])
    stride = max(min(planes[0].numel() // _MOST_PIXELS, planes.shape[1] // 8), 1)
    return functional.avg_pool2d(planes[:, ::stride], _BLOCK).unflatten(0, data.shape[:2])


def _detail(light: Tensor) -> Tensor:
    """The share of the blocks' energy that a mean over 5×5 of them loses."""
    is_known = light.isfinite()
    light = light.where(is_known, 0)
    total, count = (
        functional.avg_pool2d(functional.pad(x.flatten(0, 1), [2] * 4), 5, 1).view_as(light)
        for x in (light, is_known.to(light.dtype))
    )
    kept, whole = ((light * x).flatten(2).sum(2, True) for x in (ratio(total, count), light))
    return 1 - ratio(kept, whole, 1.0)
