"""Two measures of how sharp a scan's edges are. Each sees sharp edges that the other misses.

FBP's holds at any size and noise, but depends on where a centred edge falls between two cells. The
rows' own needs little noise, and is the same for a slab, a rolled detector or few views.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.ranks import nanmedian

SMALLEST_SIDE = _FEWEST_EDGES = 24
_STEEPEST = 0.8  # no step is steeper, so that is a line, a streak or noise
_CANDIDATES = 28  # pixels of steep slope, for each line of the image
_FAINTEST = 0.15  # of the steepest slope
_ALONG_GRID = 0.96  # the cosine from which an edge follows the grid, where pixels are sharp too
_BLURS = (0, 0.12, 0.2, 0.5, 2)  # pixels²; a projection of pixels has the second at least
_BEND = (0, 1, 1, -1, -2, -1, 1, 1, 0)  # a smooth second difference, which finds an edge
_PHASES, _MOST_ROWS = 8, 512
_MISFIT, _MOST_EVIDENCE = -9, 3  # log-likelihoods of one edge


def evidence_of_no_blur(data: Tensor, noise_std: Tensor, pitch: float) -> Tensor:
    """The mean log-likelihood ratio of the strongest edge in each half of a row. NaN is skipped."""
    rows = data.flatten(1, -2)
    around = rows[:, :: rows.shape[1] // _MOST_ROWS | 1].unfold(-1, len(_BEND), 1)
    bends = (around @ rows.new_tensor(_BEND)).abs().nan_to_num(-1)
    halves = zip(around.tensor_split(2, 2), bends.tensor_split(2, 2), strict=True)
    edges = torch.cat([x.take_along_dim(y.argmax(2, True)[..., None], 2) for x, y in halves], 1)
    edges = edges[:, :, 0] / noise_std.view(-1, 1, 1).maximum(1e-5 * bends.amax((1, 2), True))
    ratios = []
    for some in edges.cpu().float():
        left = torch.einsum("nc,bekc->nbek", some, _unexplained(pitch)).square().sum(-1)
        # Rays at an edge are less noisy than most, and its shape is not exact.
        fits = (-left / (1 + left.mean((1, 2), True) / 500)).logsumexp(2) - math.log(left.shape[2])
        fits = fits.clamp(min=_MISFIT)
        ratios.append((fits[:, 0] - fits[:, 1:].amax(1)).clamp(-_MOST_EVIDENCE, _MOST_EVIDENCE))
    return torch.stack(ratios).nanmean(1).to(data)


@functools.lru_cache(maxsize=4)
def _unexplained(pitch: float) -> Tensor:
    """(blurs, edges, 5, cells): for each edge on a slope, a basis of what it cannot explain.

    A curved surface's shadow begins as a square root, and a corner's as a line.
    """
    cells = np.arange(len(_BEND)) - len(_BEND) // 2
    depths = np.add.outer(np.arange(-2, 2, 1 / _PHASES) + 0.5 / _PHASES, cells)
    nodes, weights = np.polynomial.hermite_e.hermegauss(41)
    depths = depths[..., None] + np.multiply.outer(np.sqrt(_BLURS) / pitch, nodes)[:, None, None]
    first, second = (
        np.concatenate([depths.clip(0) ** (power + k) @ weights for power in (0.5, 1)], 1)
        for k in (0, 1)
    )
    models = np.stack(np.broadcast_arrays(first, second, cells, 1), -1)
    models = np.concatenate([models, models[:, :, ::-1]], 1)
    return torch.from_numpy(np.linalg.qr(models, "complete")[0][..., 4:]).mT.float().contiguous()


def share_within_a_pixel(images: Tensor) -> Tensor:
    """The median over each image's oblique steps between two plateaus; NaN if there are few."""
    if images.ndim == 4 and images.shape[1] < SMALLEST_SIDE // 2:
        images = images[:, images.shape[1] // 2]
    shape, smooth = images.shape[1:], images
    axes = tuple(range(1, images.ndim))
    for axis in axes * 3:
        first, last = smooth.narrow(axis, 0, 1), smooth.narrow(axis, -1, 1)
        smooth = smooth + smooth.diff(2, axis, first, last) / 4
    gradient = torch.stack(torch.gradient(smooth, dim=axes), -1)
    rows, columns = (torch.linspace(-1, 1, side).to(images) for side in shape[-2:])
    slopes = gradient.norm(dim=-1) * (rows[:, None].hypot(columns) < 1 - 8 / min(shape[-2:]))
    slope, index = slopes.flatten(1).topk(min(_CANDIDATES, shape[-1]) * shape[:-1].numel())
    # torch.unravel_index would spend a second on importing SymPy.
    place = torch.stack([index // shape[i + 1 :].numel() % n for i, n in enumerate(shape)], -1)
    normal = gradient.flatten(1, -2).take_along_dim(index[..., None], 1) / slope[..., None]

    scale = 2 / (images.new_tensor(shape) - 1)
    origin = place * scale - 1

    def across(values: Tensor, distance: Tensor | float) -> Tensor:
        grid = torch.addcmul(origin, distance * normal, scale).nan_to_num(0, 0, 0)
        grid = grid.flip(-1).view(len(values), *[1] * (len(shape) - 1), -1, len(shape))
        return functional.grid_sample(values[:, None], grid, "bilinear", "border", True).flatten(1)

    before, after = across(slopes, -1), across(slopes, 1)
    middle = ((before - after) / (2 * (before + after - 2 * slope)))[..., None]
    near, far, farther = (
        across(images, middle + d) - across(images, middle - d) for d in (0.5, 2, 3.5)
    )
    is_step = (slope > before.maximum(after)) & (slope > _FAINTEST * slope[:, :1])
    is_step &= ((far - farther).abs() < 0.3 * far) & (near < _STEEPEST * far)
    is_step &= normal.abs().amax(-1) < _ALONG_GRID
    is_step &= is_step.sum(1, keepdim=True) >= _FEWEST_EDGES
    return nanmedian(torch.where(is_step, near / far, torch.nan), 1)
