"""The offset that each detector cell adds to all of its views, told from the sample's own rings.

Across the cells, a sample is smooth but for edges, and its edges move from view to view. So the
typical third difference over the views is g = D·s + c: the stripes s, and the edges c of whatever
is centred on the axis. Such an edge leaves a step behind and has a mirror image; a stripe has
neither. Sinograms here are (..., views, cells).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .neighbours import MAD_TO_STD, mirrored, running_max, running_median

FEWEST_VIEWS, FEWEST_CELLS = 8, 16
_ORDER = 3
_GAIN = math.sqrt(20)  # of that difference, for white noise
_BLOCK = 32  # cells that are solved together; only the middle half of each block is kept
_SIGNIFICANCE = 5.0  # standard errors
_SPARSITY = 2.0  # what a stripe costs beside a third difference; it admits runs of three cells
RING_ALLOWANCE = 6.0  # a thin tube's peak is this many times the step that it leaves
_LEAST_STRIPE, _LEAST_PATTERN = 2e-3, 3e-4  # of the data's range; less leaves no visible ring
_UNEVEN = 0.05  # of a passing stripe's height: what mending it may leave, beyond the noise
_ROUNDS = 6
_FLANK = 5  # cells on each side of a band


class Stripes(NamedTuple):
    """Each is (..., 1, cells). `variance` is that of what `offsets` may have missed."""

    offsets: Tensor
    variance: Tensor
    stand_out: Tensor


def find_stripes(sinograms: Tensor, center: float | None, span: Tensor) -> Stripes:
    """`center` is the axis, in cells, and `span` the range of the data."""
    typical, spread = _typical(sinograms.diff(n=_ORDER))
    typical, spread, span = typical.double(), spread.double(), span.double()
    usual = torch.maximum(running_median(spread, 15), 1e-5 * span + 1e-100)
    error = 1.1 * torch.maximum(usual, running_median(spread, 3)) / math.sqrt(sinograms.shape[-2])
    chance = _on_cells(error / _GAIN) ** 2  # the variance that noise leaves in a cell's mean
    # An edge that wobbles by a cell or two is neither gone from `typical`, nor symmetric.
    wobble = running_max((spread**2 - 2 * usual**2).clamp(min=0).sqrt(), 3) / 2

    sparse = _sparse_offsets(typical, error)
    pattern = _pattern_variance(typical, sparse, chance, span)
    background = chance + pattern
    step = (typical - sparse.diff(n=_ORDER)).abs()
    step = running_max(step * (step > 2 * (error**2 + _GAIN**2 * pattern).sqrt()), 3)
    axis = None if center is None else center - _ORDER / 2
    ring = torch.minimum(step, mirrored(step, axis, outside=math.inf))
    allowance = (error / 3) ** 2 + wobble**2 + step**2 + (RING_ALLOWANCE * ring) ** 2

    offsets = _solve(typical, allowance, background + sparse**2 + _on_cells(step) ** 2)
    for _ in range(_ROUNDS):  # Student's t: a cell either stands out, or joins the background
        offsets = _solve(typical, allowance, background + (offsets / _SIGNIFICANCE * 2) ** 2)
    stand_out = offsets.abs() > torch.maximum(
        _SIGNIFICANCE * background.sqrt(), _LEAST_STRIPE * span
    )
    # Mending a stripe leaves a smooth profile. Mending the foot of an edge does not.
    left = (typical - offsets.diff(n=_ORDER)).abs() - 3 * error
    stand_out &= offsets.abs() > running_max(_on_cells(left), 5)
    prior = pattern + stand_out * offsets**2
    offsets = _solve(typical, allowance, chance + prior) * prior / (chance + prior)

    # Beside a ring the image must decide, if there are stripes elsewhere. What has a mirror image
    # is not set free, or the prior would take the ring away.
    sizes = torch.where(stand_out, offsets**2, math.nan).nanmedian(-1, keepdim=True).values
    unclaimed = (sparse - offsets).abs() - like_mirror_image(sparse - offsets, center)
    unclaimed = unclaimed.clamp(min=0) * (sparse.abs() > _SIGNIFICANCE / 2 * background.sqrt())
    variance = prior + torch.minimum(unclaimed**2, sizes.nan_to_num())
    return Stripes(offsets.to(sinograms.dtype), variance.to(sinograms.dtype), stand_out)


def lone_stripes(stretches: Tensor) -> tuple[Tensor, Tensor]:
    """For (..., views, cells), the height of each run of up to three cells, and its error.

    The height is 0 unless mending that run alone leaves a smooth profile. Both are (..., cells).
    """
    typical, spread = (part[..., 0, :] for part in _typical(stretches.diff(n=_ORDER)))
    noise = 1.1 * running_median(spread, 15) / math.sqrt(stretches.shape[-2])
    heights = best = torch.zeros_like(stretches[..., 0, :])
    for width in range(1, 4):
        trace = functional.pad(torch.ones(width), (_ORDER + 1, _ORDER + 1)).diff(n=_ORDER)
        trace, size = trace.to(typical), len(trace)
        around = typical.unfold(-1, size, 1)
        height = around @ trace / trace.dot(trace)
        left = (around - height[..., None] * trace).abs().amax(-1)
        gain = height**2 * trace.dot(trace)
        gain *= left < 2 * noise.unfold(-1, size, 1).mean(-1) + _UNEVEN * height.abs()
        gain = functional.pad(gain, (_ORDER + 1, _ORDER + width))
        gain *= gain == running_max(gain, 5)
        height = functional.pad(height, (_ORDER + 1, _ORDER + width))
        for cell in range(width):
            is_better = gain.roll(cell, -1) > best
            heights = torch.where(is_better, height.roll(cell, -1), heights)
            best = torch.maximum(best, gain.roll(cell, -1))
    heights = heights * (best == running_max(best, 3))
    return heights, 1.5 * _on_cells(noise) / _GAIN


def bands(profiles: Tensor, widths: range, center: float | None) -> Tensor:
    """The height of each lone run of cells that stands on a parabola; 0 for the other cells."""
    heights = torch.zeros_like(profiles)
    for width in widths:
        if (size := width + 2 * _FLANK) > profiles.shape[-1]:
            break
        place = torch.arange(size, dtype=torch.float64) - (size - 1) / 2
        model = torch.stack([place.abs() < width / 2, place**0, place, place**2], 1)
        inverse = torch.linalg.pinv(model)
        around = profiles.unfold(-1, size, 1)
        around = around - around[..., :1]
        height = around @ inverse[0].to(profiles)
        left = around @ (torch.eye(size) - model @ inverse).to(profiles)
        scatter = (left.square().sum(-1) / (size - 4)).sqrt()
        error = float(inverse[0].norm()) * torch.maximum(1.5 * scatter, running_median(scatter, 31))
        height = height * (height.abs() > (_SIGNIFICANCE + 1) * error)
        for start in range(_FLANK, _FLANK + width):
            found = functional.pad(height, (start, size - 1 - start))
            heights = torch.where(found.abs() > heights.abs(), found, heights)
    return heights * (heights.abs() > 2 * like_mirror_image(heights, center))


def like_mirror_image(heights: Tensor, center: float | None) -> Tensor:
    """The greatest height of each cell's own sign around its mirror image, as a ring would have."""
    up, down = (mirrored(running_max(sign * heights, 3), center, outside=0) for sign in (1, -1))
    return torch.where(heights > 0, up, down).clamp(min=0)


def _typical(values: Tensor) -> tuple[Tensor, Tensor]:
    """Huber's mean over the views, and a robust deviation from it."""
    middle = values.median(-2, keepdim=True).values
    spread = MAD_TO_STD * (values - middle).abs().median(-2, keepdim=True).values
    for _ in range(2):
        middle = middle + (values - middle).clamp(-2 * spread, 2 * spread).mean(-2, keepdim=True)
    return middle, spread


def _sparse_offsets(typical: Tensor, error: Tensor) -> Tensor:
    """argmin ‖g − D·s‖₁ + λ‖s‖₁, by reweighted least squares."""
    least = _on_cells(error) / _GAIN
    offsets, left = _on_cells(typical.abs()), typical
    cost = torch.full_like(least, _SPARSITY)
    cost[..., (0, -1)] /= 4  # an end cell shows in one difference only
    for _ in range(2 * _ROUNDS):
        offsets = _solve(typical, left.abs() + error, (offsets.abs() + least) / cost)
        left = typical - offsets.diff(n=_ORDER)
    return offsets


def _pattern_variance(typical: Tensor, sparse: Tensor, chance: Tensor, span: Tensor) -> Tensor:
    """That of the small offsets that all cells have, as after a noisy flat field; or 0."""
    usual = MAD_TO_STD * sparse.abs().median(-1, keepdim=True).values
    large = sparse * (sparse.abs() > 3 * torch.maximum(usual, chance.sqrt()))
    squares = ((typical - large.diff(n=_ORDER)) * MAD_TO_STD / _GAIN) ** 2
    chance = chance[..., 1 : 1 - _ORDER]
    variance = squares.median(-1, keepdim=True).values - chance.median(-1, keepdim=True).values
    is_real = (squares / chance).median(-1, keepdim=True).values > 2.5
    return variance * (is_real & (variance > (_LEAST_PATTERN * span) ** 2))


def _on_cells(differences: Tensor) -> Tensor:
    """For each cell, the larger of the two differences that are centred beside it."""
    padded = torch.cat([differences[..., :1]] * 2 + [differences] + [differences[..., -1:]] * 2, -1)
    return torch.maximum(padded[..., 1:], padded[..., :-1])


def _solve(typical: Tensor, allowance: Tensor, variance: Tensor) -> Tensor:
    """argmin Σ (g − D·s)² / allowance + Σ s² / variance, in overlapping blocks of cells."""
    cells, stride, margin = variance.shape[-1], _BLOCK // 2, _BLOCK // 4

    def blocks(values: Tensor, size: int, fill: float = 0.0) -> Tensor:
        padded = functional.pad(values, (margin, margin + -cells % stride), value=fill)
        return padded.unfold(-1, size, stride)

    trust = blocks(1 / allowance, _BLOCK - _ORDER)
    deviation = blocks(variance.sqrt(), _BLOCK)
    eye = torch.eye(_BLOCK, dtype=typical.dtype, device=typical.device)
    model = eye.diff(n=_ORDER, dim=0) * deviation[..., None, :]
    weighted = model.mT * trust[..., None, :]
    target = weighted @ blocks(typical, _BLOCK - _ORDER)[..., None]
    solution = torch.linalg.solve_ex(weighted @ model + eye, target).result[..., 0] * deviation
    return solution[..., margin:-margin].flatten(-2)[..., :cells]
