"""Scans whose edges are sharper than any image of pixels can draw."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from ...fidelity.base import DataFidelity
from ...fidelity.measurement import Measurement
from ...kernels.vectors import each
from ...operators.base import Operator
from ...operators.scanner import scanner_in

# The share of an edge's step that FBP puts within one pixel. Projections of pixels stay below the
# first value, and exact line integrals reach the second. Read off simulated discs and balls.
_SHARE_OF_PIXELS, _SHARE_OF_RAYS = 0.513, 0.53
_STEEPEST = 0.8  # no step is steeper, so that is a line, a streak or noise
_MOST_SPILL = 1 / 8  # into each neighbour: the variance of a pixel's box and its linear interpolant
_CANDIDATES = 28  # pixels of steep slope, for each line of the image
_FAINTEST = 0.15  # of the steepest slope
_ALONG_GRID = 0.96  # the cosine from which an edge follows the grid, where pixels are sharp too
_FEWEST_EDGES, _SMALLEST_SIDE = 24, 24


@dataclass(frozen=True)
class SharpEdges(DataFidelity):
    """Blurs a scan to the projector's own resolution, if its edges are sharper than that.

    The projector interpolates between pixels. Fitting sharper data, as from a binned detector,
    makes edges overshoot and turn jagged. It follows the term that reads the noise.

    Attributes:
        spill: the share of each ray that went to each neighbour, for each problem.
    """

    spill: Tensor | None = None

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        data, weights = measurement.data, measurement.weights
        scanner = scanner_in(operator, data) if operator.is_linear else None
        if scanner is None or min(scanner.shape[-2:]) < _SMALLEST_SIDE:
            return SharpEdges(), measurement
        share = _share_within_a_pixel(scanner.fbp_of_any_arc(data.detach()).mean(1))
        excess = (share - _SHARE_OF_PIXELS) / (_SHARE_OF_RAYS - _SHARE_OF_PIXELS)
        spill = _MOST_SPILL * excess.nan_to_num().clamp(0, 1)
        if not spill.any():
            return SharpEdges(), measurement
        for axis in (-1, -3)[: scanner.spatial_ndim - 1]:
            flow = each(spill, data) * data.diff(dim=axis)
            if weights is not None:  # an ignored ray's value must not reach its neighbours
                flow = flow * (weights.expand_as(data) > 0).unfold(
                    axis, min(2, data.shape[axis]), 1
                ).all(-1)
            rim = torch.zeros_like(data.narrow(axis, 0, 1))
            data = data + flow.diff(dim=axis, prepend=rim, append=rim)
        return SharpEdges(spill), replace(measurement, data=data)

    @property
    def summary(self) -> str:
        return "" if self.spill is None else "edges sharper than a pixel"


def _share_within_a_pixel(images: Tensor) -> Tensor:
    """The median over each image's oblique steps between two plateaus; NaN if there are few."""
    if images.ndim == 4 and images.shape[1] < _SMALLEST_SIDE // 2:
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

    def across(values: Tensor, distance: Tensor | float) -> Tensor:
        grid = (place + distance * normal).nan_to_num(0, 0, 0) * 2 / (
            values.new_tensor(shape) - 1
        ) - 1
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
    return torch.where(is_step, near / far, torch.nan).nanmedian(1).values
