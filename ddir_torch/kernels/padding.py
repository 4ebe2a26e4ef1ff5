"""Extend images past their edges, by any distance, and fold such extensions back."""

import torch
from torch import Tensor
from torch.nn import functional

Margins = tuple[int, ...]  # before and after each of the last axes: top, bottom, left, right


def source_indices(size: int, before: int, after: int, mode: str, device: torch.device) -> Tensor:
    """For each place on the extended axis, the index it repeats, or -1 for a zero."""
    place = torch.arange(-before, size + after, device=device)
    if mode == "zeros":
        return torch.where(place < size, place.clamp(min=-1), -1)
    if mode == "replicate":
        return place.clamp(0, size - 1)
    if mode == "circular" or size == 1:
        return place % size
    if mode == "symmetric":
        place = place % (2 * size)
        return torch.minimum(place, 2 * size - 1 - place)
    place = place % (2 * size - 2)
    return torch.minimum(place, 2 * size - 2 - place)


def pad(images: Tensor, margins: Margins, mode: str) -> Tensor:
    if mode == "zeros":
        return functional.pad(images, [n for _, *ends in _by_axis(margins)[::-1] for n in ends])
    for axis, before, after in _by_axis(margins)[::-1]:
        if before or after:
            size = images.shape[axis]
            index = source_indices(size, before, after, mode, images.device)
            head = images.index_select(axis, index[:before])
            tail = images.index_select(axis, index[before + size :])
            images = torch.cat([head, images, tail], axis)
    return images


def crop(images: Tensor, margins: Margins) -> Tensor:
    spans = (slice(before, images.shape[axis] - after) for axis, before, after in _by_axis(margins))
    return images[..., *spans]  # type: ignore[index]


def fold(images: Tensor, margins: Margins, mode: str) -> Tensor:
    """The adjoint of `pad`: each added pixel is added to the one it repeats."""
    if mode == "zeros":
        return crop(images, margins)
    for axis, before, after in _by_axis(margins):
        if before or after:
            size = images.shape[axis] - before - after
            index = source_indices(size, before, after, mode, images.device)
            head, middle, tail = images.split([before, size, after], axis)
            images = middle.index_add(axis, index[:before], head)
            images.index_add_(axis, index[before + size :], tail)
    return images


def _by_axis(margins: Margins) -> list[tuple[int, int, int]]:
    return list(zip(range(-len(margins) // 2, 0), margins[::2], margins[1::2], strict=True))
