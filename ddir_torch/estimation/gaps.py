"""Samples that hold no measurement, and samples that hold only a bound."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
from ..kernels.vectors import each
from ..operators.base import Operator
from ..operators.mask import filled_in

FILL = "fill values"

_RUNS = (1, 15), (15, 1), (3, 5)  # of equal samples, which noise does not give
_ABRUPT = 2.5  # times the next step: light that runs into a cut has no such edge
_FEWEST_PILED, _PILE = 5, 3  # times as many samples at an end as next to it; a bright line has 2.4
_SHOULDER = 0.03  # of the range; a tone curve, resizing and JPEG scatter full samples over that


@dataclass(frozen=True)
class FillValues(DataFidelity):
    """Leaves out what a program wrote where nothing was measured.

    That is a number too large to square, or an exactly flat area in a blurred picture that ends in
    a step or lies at 0 amid the noise. A flat area comes out of the reconstruction as it went in.
    """

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        data = measurement.data.detach()
        if data.is_complex():
            return self, measurement
        is_missing = is_kept = torch.zeros((), dtype=torch.bool, device=data.device)
        ends = data.flatten(1).aminmax(dim=1)
        if operator.is_blur_of(data):
            for value in (*ends, torch.zeros_like(ends[0])):
                is_kept = is_kept | _fill_of(data, each(value, data), is_kept, measurement.weights)
            is_kept = is_kept & ~each(is_bitmap(data), data) if is_kept.ndim else is_kept
        largest = torch.finfo(data.dtype).max ** 0.5
        if (torch.stack(ends).abs() > largest).any():
            is_missing = (data.abs() > largest) & data.isfinite()
        if not (is_missing := is_missing | is_kept).any():
            return self, measurement
        mended = replace(
            measurement,
            data=filled_in(measurement.data, ~is_missing),
            kept=is_kept if is_kept.any() else None,
            faults=measurement.faults | {FILL: is_missing},
        )
        return self, mended.with_weights(~is_missing)

    @property
    def summary(self) -> str:
        return ""


def _fill_of(data: Tensor, value: Tensor, is_gone: Tensor, weights: Tensor | None) -> Tensor:
    """The flat areas of this value, if they are a fill. A false scalar if there are none."""
    nothing, is_equal = is_gone.new_zeros(()), data == value
    if not (is_equal.flatten(1).count_nonzero(1) >= _RUNS[0][1]).any():
        return nothing
    is_equal &= ~is_gone if weights is None else ~is_gone & (weights > 0)
    planes, is_flat = is_equal.flatten(1, -3).to(data.dtype), nothing
    for sides in _RUNS:
        is_flat = is_flat | (_around(_around(planes, sides) > 0.99, sides) > 0.01).view(data.shape)
    if not is_flat.any():
        return nothing

    # The two steps that lead away from the area, along each line that leaves it.
    first = second = value.flatten() * 0
    for axis in (-1, -2):
        flat, steps = is_flat.unfold(axis, 3, 1), data.diff(dim=axis).abs().unfold(axis, 2, 1)
        for end in (0, -1):
            leaves = flat[..., end] & (flat.count_nonzero(-1) == 1)
            near, far = (steps[..., i].where(leaves, 0).flatten(1).sum(1) for i in (end, 1 + end))
            first, second = first + near, second + far
    rest = data.where(~is_gone, value).flatten(1)
    is_amid = (rest.amin(1) < value.flatten()) & (value.flatten() < rest.amax(1))
    # A clipped lamp can end abruptly too, but some of its rim comes close to its value.
    others = rest.where(rest != value.flatten(1), -torch.inf).amax(1)
    is_lamp = (value.flatten() - others).abs() < _SHOULDER * (others - rest.amin(1))
    return is_flat & each((first > _ABRUPT * second) & ~is_lamp | is_amid, data)


def _around(planes: Tensor, sides: tuple[int, int]) -> Tensor:
    """The mean over a window about each sample."""
    padding = [side // 2 for side in reversed(sides) for _ in "ab"]
    return functional.avg_pool2d(functional.pad(planes.float(), padding), sides, 1)


def pile_at_top(data: Tensor) -> Tensor | None:
    """The largest value of each problem whose samples pile up there, else ∞; None if none do."""
    if data.is_complex():
        return None
    values = data.detach().flatten(1)
    top = values.amax(1, keepdim=True)
    is_top = values == top
    count = is_top.count_nonzero(1)
    if not (count >= _FEWEST_PILED).any():
        return None
    below = values.masked_fill(is_top, -torch.inf)
    runners_up = (below == below.amax(1, keepdim=True)).count_nonzero(1)
    span = top - values.amin(1, keepdim=True)
    under, lower = ((values >= top - n * _SHOULDER * span).count_nonzero(1) for n in (1, 2))
    is_piled = (count > _PILE * runners_up) | (under > _PILE * (lower - under))
    is_piled &= (count >= _FEWEST_PILED) & (span[:, 0] > 0)
    return top[:, 0].where(is_piled, torch.inf) if is_piled.any() else None


def is_bitmap(data: Tensor) -> Tensor:
    """Which problems have just two values, so that neither marks a gap or a bound."""
    values = data.detach().flatten(1)
    return ((values == values.amin(1, True)) | (values == values.amax(1, True))).all(1)


def is_near_top(data: Tensor, top: Tensor) -> Tensor:
    return data >= (1 - _SHOULDER) * each(top, data)
