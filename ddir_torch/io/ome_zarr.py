"""Writing OME-Zarr 0.4, which every viewer of the format reads, with a pyramid in y and x."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ddir_torch.io.header import Header, Metadata, to_file_type
from ddir_torch.io.instruments.zarr import DOCUMENT, zarr
from ddir_torch.io.ome_document import can_describe, document, named_axes
from ddir_torch.io.tiff import ome

_CHUNK = 1024  # pixels a side; the pyramid ends with a level of one chunk
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")


def can_hold(header: Header) -> bool:
    return can_describe(header) and (header.samples == 1 or "C" not in (named_axes(header) or {}))


def kept_metadata(header: Header) -> set[Metadata]:
    has_voxels = header.voxel_size.x is not None  # a print's resolution is none
    return {Metadata.PLANE_SPACING, Metadata.OPTICS} | (
        {Metadata.PIXEL_SIZE} if has_voxels else set()
    )


def write(folder: Path, name: str, header: Header, pages: Iterator[np.ndarray]) -> None:
    stack = named_axes(header) or {}
    every = stack | ({"C": header.samples} if header.samples > 1 else {})
    sizes = {axis: every[axis] for axis in "TCZ" if axis in every}
    shapes = [(header.height, header.width)]
    while max(shapes[-1]) > _CHUNK and min(shapes[-1]) > 1:
        shapes.append((shapes[-1][0] // 2, shapes[-1][1] // 2))
    group = zarr.open_group(folder, mode="w", zarr_format=2)
    levels = [
        group.create_array(
            str(level),
            shape=(*sizes.values(), *shape),
            chunks=(*[1] * len(sizes), *(min(side, _CHUNK) for side in shape)),
            dtype=header.dtype,
            fill_value=0,
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        for level, shape in enumerate(shapes)
    ]
    ranges = np.tile([np.inf, -np.inf], (sizes.get("C", 1), 1))
    for indices, page in zip(np.ndindex(*stack.values()), pages, strict=True):
        for sample, plane in enumerate(np.moveaxis(page, -1, 0)):
            place = {"C": sample} | dict(zip(stack, indices, strict=True))
            low, high = ranges[place["C"]]
            ranges[place["C"]] = min(low, plane.min()), max(high, plane.max())
            for number, level in enumerate(levels):
                plane = _halved(plane) if number else plane
                level[(*(place[axis] for axis in sizes), ...)] = plane
    group.attrs.update(_attributes(name, header, "".join(sizes), len(levels), ranges))

    planes = replace(
        header, colours=1, extras=0, stack_axes="".join(sizes), stack_shape=tuple(sizes.values())
    )
    root = document(planes, name, "MetadataOnly")
    ome.annotate(root, header.processing)
    group.create_group(Path(DOCUMENT).parent.name)
    (folder / DOCUMENT).write_bytes(ome.serialised(root))


def _halved(plane: np.ndarray) -> np.ndarray:
    rows, columns = (side // 2 for side in plane.shape)
    blocks = plane[: 2 * rows, : 2 * columns].reshape(rows, 2, columns, 2)
    return to_file_type(blocks.mean((1, 3), np.float64), plane.dtype)


def _attributes(
    name: str, header: Header, stack: str, levels: int, ranges: np.ndarray
) -> dict[str, Any]:
    steps = dict(zip("TCZYX", (header.seconds_apart, None, *header.voxel_size), strict=True))
    steps = {axis: steps[axis] for axis in f"{stack}YX"}
    axes = [
        {"name": axis.lower(), "type": {"T": "time", "C": "channel"}.get(axis, "space")}
        | ({"unit": "second" if axis == "T" else "micrometer"} if step else {})
        for axis, step in steps.items()
    ]
    datasets = []
    for level in range(levels):
        scale = [(step or 1.0) * 2 ** (level * (axis in "YX")) for axis, step in steps.items()]
        shift = [
            (wide - (step or 1.0)) / 2 for wide, step in zip(scale, steps.values(), strict=True)
        ]
        moves = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
        datasets.append({"path": str(level), "coordinateTransformations": moves})
    colours = ("FF0000", "00FF00", "0000FF") if header.model == "rgb" else _COLOURS
    names = dict(enumerate(channel.name for channel in header.optics.channels))
    channels = [
        {
            "label": names.get(number) or f"channel {number}",
            "color": colours[number % len(colours)] if len(ranges) > 1 else "FFFFFF",
            "window": {"min": low, "max": high, "start": low, "end": high},
            "active": True,
        }
        for number, (low, high) in enumerate(np.nan_to_num(ranges).tolist())
    ]
    return {
        "multiscales": [{"version": "0.4", "name": name, "axes": axes, "datasets": datasets}],
        "omero": {"channels": channels},
        "ddir-torch": header.processing,
    }
