"""The median filter, equal to SciPy's at its default boundary. A window with NaN gives NaN."""

from typing import Any

import torch
from torch import Tensor

from .. import buffers, native, ranks
from ..dispatch import Job
from ..padding import pad
from ..vectors import difference

WIDEST_VECTOR = 16


def _reference(planes: Tensor, size: int) -> Tensor:
    before, after = size // 2, (size - 1) // 2
    padded = pad(planes, (before, after, before, after), "symmetric")
    if size == 3:
        return _median_of_nine(padded)
    windows = padded.unfold(1, size, 1).unfold(2, size, 1).flatten(3)
    middle = ranks.kthvalue(windows, size * size // 2 + 1, -1)
    return middle.masked_fill(windows.isnan().any(-1), torch.nan)


def _cpu(planes: Tensor, size: int) -> Any:
    if size != 3 or planes.shape[-1] <= WIDEST_VECTOR:
        return NotImplemented
    out = buffers.empty(planes, planes.shape)
    native.call("median", "median3", planes, out, None, 1, *planes.shape)
    return out


def _with_nan(planes: Tensor) -> Tensor:
    return planes.masked_fill(planes < 0.005, torch.nan)


# median(planes (P, H, W), size)
median = Job(
    "median",
    _reference,
    fake=lambda planes, size: planes.new_empty(planes.shape),
    example=lambda random: (_with_nan(random(2, 11, 70)), 3),
    cpu=_cpu,
    triton="median.gpu.median",
)


def _removed_reference(images: Tensor, size: int) -> tuple[Tensor, Tensor]:
    return difference(images, median(images.flatten(0, -3), size).reshape(images.shape))


def _removed_cpu(images: Tensor, size: int) -> Any:
    if size != 3 or images.shape[-1] <= WIDEST_VECTOR:
        return NotImplemented
    out, squares = buffers.empty(images, images.shape), images.new_empty(count := images.shape[0])
    sizes = count, images.shape[1:-2].numel(), *images.shape[-2:]
    native.call("median", "median3", images, out, squares, *sizes)
    return out, squares


# removed_by_median(images (N, ..., H, W), size): they minus their median, and its squared norm
removed_by_median = Job(
    "removed_by_median",
    _removed_reference,
    fake=lambda images, size: (images.new_empty(images.shape), images.new_empty(images.shape[0])),
    example=lambda random: (random(2, 2, 9, 70), 3),
    cpu=_removed_cpu,
    triton="median.gpu.removed",
)


def _median_of_nine(padded: Tensor) -> Tensor:
    """With each column sorted, it is the middle of the top low, middle mid and bottom high."""
    rows = padded.unfold(1, 3, 1).unbind(-1)
    low, mid, high = (f(*rows).unfold(2, 3, 1).unbind(-1) for f in (_least, _middle, _most))
    return _middle(_most(*low), _middle(*mid), _least(*high))


def _least(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return torch.minimum(torch.minimum(a, b), c)


def _most(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return torch.maximum(torch.maximum(a, b), c)


def _middle(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return torch.maximum(torch.minimum(a, b), torch.minimum(torch.maximum(a, b), c))
