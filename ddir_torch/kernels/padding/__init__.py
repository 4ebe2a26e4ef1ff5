"""Extend images past their edges, by any distance, and fold such extensions back."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .. import buffers, native
from ..dispatch import Job

Margins = tuple[int, ...]  # before and after each of the last axes: top, bottom, left, right

MODES = ("zeros", "circular", "symmetric", "reflect", "replicate")  # as Mode in boundary.h


def pad(images: Tensor, margins: Margins, mode: str) -> Tensor:
    """Along the last two or three axes."""
    if not any(margins):
        return images
    if mode == "zeros":
        return functional.pad(images, [n for _, *ends in _by_axis(margins)[::-1] for n in ends])
    return _pad(images, margins, mode)


def crop(images: Tensor, margins: Margins) -> Tensor:
    spans = (slice(before, images.shape[axis] - after) for axis, before, after in _by_axis(margins))
    return images[..., *spans]  # type: ignore[index]


def fold(images: Tensor, margins: Margins, mode: str) -> Tensor:
    """The adjoint of `pad`: each added pixel is added to the one it repeats."""
    if mode == "zeros" or not any(margins):
        return crop(images, margins)
    return _fold(images, margins, mode)


def resized(images: Tensor, margins: Sequence[int], sign: int) -> Tensor:
    """Empty images with the margins added (1) or taken away (−1)."""
    sides = [images.shape[axis] + sign * sum(ends) for axis, *ends in _by_axis(margins)]
    return buffers.empty(images, (*images.shape[: -len(sides)], *sides))


def as_volumes(frames: Tensor, margins: Sequence[int]) -> tuple[int, ...]:
    """Their count, three sides and six margins."""
    axes = len(margins) // 2
    sides = *[1] * (3 - axes), *frames.shape[-axes:]
    return frames.shape[:-axes].numel(), *sides, *[0, 0] * (3 - axes), *margins


def _by_axis(margins: Sequence[int]) -> list[tuple[int, int, int]]:
    return list(zip(range(-len(margins) // 2, 0), margins[::2], margins[1::2], strict=True))


def _sources(size: int, before: int, after: int, mode: str, device: torch.device) -> Tensor:
    """For each place on the extended axis, the index it repeats."""
    place = torch.arange(-before, size + after, device=device)
    if mode == "replicate":
        return place.clamp(0, size - 1)
    if mode == "circular" or size == 1:
        return place % size
    if mode == "symmetric":
        place = place % (2 * size)
        return torch.minimum(place, 2 * size - 1 - place)
    place = place % (2 * size - 2)
    return torch.minimum(place, 2 * size - 2 - place)


def _pad_reference(images: Tensor, margins: Sequence[int], mode: str) -> Tensor:
    for axis, before, after in _by_axis(margins)[::-1]:
        if before or after:
            size = images.shape[axis]
            index = _sources(size, before, after, mode, images.device)
            head = images.index_select(axis, index[:before])
            tail = images.index_select(axis, index[before + size :])
            images = torch.cat([head, images, tail], axis)
    return images


def _fold_reference(images: Tensor, margins: Sequence[int], mode: str) -> Tensor:
    for axis, before, after in _by_axis(margins):
        if before or after:
            size = images.shape[axis] - before - after
            index = _sources(size, before, after, mode, images.device)
            head, middle, tail = images.movedim(axis, 0).split([before, size, after])
            # Unlike `index_add`, this adds in a fixed order on a GPU.
            middle = middle.index_put((index[:before],), head, accumulate=True)
            middle = middle.index_put((index[before + size :],), tail, accumulate=True)
            images = middle.movedim(0, axis)
    return images


def _cpu(function: str, images: Tensor, margins: Sequence[int], mode: str) -> Tensor:
    out = resized(images, margins, 1 if function == "pad" else -1)
    sizes = as_volumes(images if function == "pad" else out, margins)
    native.call("padding", function, images, out, *sizes, MODES.index(mode))
    return out


def _example(random: Any) -> tuple[Any, ...]:
    return random(2, 6, 11, 70), (1, 2, 3, 0, 2, 4), "symmetric"


_pad: Job = Job(
    "pad",
    _pad_reference,
    fake=lambda images, margins, mode: resized(images, margins, 1),
    example=_example,
    cpu=partial(_cpu, "pad"),
    triton="padding.gpu.pad",
    gradient=lambda images, margins, mode, upstream: (_fold(upstream, margins, mode), None, None),
)
_fold: Job = Job(
    "fold",
    _fold_reference,
    fake=lambda images, margins, mode: resized(images, margins, -1),
    example=_example,
    cpu=partial(_cpu, "fold"),
    triton="padding.gpu.fold",
    gradient=lambda images, margins, mode, upstream: (_pad(upstream, margins, mode), None, None),
)
