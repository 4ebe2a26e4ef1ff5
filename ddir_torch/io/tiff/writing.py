"""Writing a TIFF."""

import math
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from tifffile import DATATYPE, PLANARCONFIG, RESUNIT, TiffWriter, imagej_description

from ddir_torch.io import exif
from ddir_torch.io.header import Header, Metadata, VoxelSize
from ddir_torch.io.tiff import descriptions, ome, tags
from ddir_torch.io.tiff.pages import PHOTOMETRIC_OF_MODEL

_LARGEST_CLASSIC_TIFF = 2**32 - 2**28  # with room for the tags, and for compression that grows


def can_hold(header: Header) -> bool:
    return True


def kept_metadata(header: Header) -> set[Metadata]:
    if "tiff" in header.native:
        return set(Metadata)
    lost = {Metadata.OPTICS} | ({Metadata.PLANE_SPACING} if _imagej_axes(header) is None else set())
    return set(Metadata) - lost


def write(file: BinaryIO, name: str, header: Header, pages: Iterator[np.ndarray]) -> None:
    original: tags.Original = header.native.get("tiff") or _from_another_format(header)
    first_tags = tuple(
        tag._replace(value=ome.for_output(tag.value, name, header))
        if tag.code == tags.DESCRIPTION
        else tag
        for tag in original.tags[0]
    )
    description = next((tag.value for tag in first_tags if tag.code == tags.DESCRIPTION), None)
    options = _options(header, original)
    is_described = description or tags.DESCRIPTION in exif.entries(header.exif)
    if is_described or len(original.tags) > 1:  # or tifffile would add a description of its own
        options["metadata"] = None
    page_shape = header.array_shape[len(header.stack_shape) :]
    if options["planarconfig"] == PLANARCONFIG.SEPARATE:
        page_shape = (header.samples, header.height, header.width)
        pages = (np.moveaxis(page, -1, 0) for page in pages)
    stored = header.dtype.newbyteorder(original.byteorder or "=")
    pages = (np.ascontiguousarray(page, stored).reshape(page_shape) for page in pages)

    big = math.prod(header.array_shape) * header.dtype.itemsize > _LARGEST_CLASSIC_TIFF
    is_plain = not (original.bigtiff or options.get("compression") or header.bits)
    if big and is_plain and descriptions.needs_contiguous_pages((description or b"").decode("l1")):
        big, options["truncate"] = False, True  # ImageJ reads no BigTIFF, but this at any size
    with TiffWriter(
        file, bigtiff=big or original.bigtiff, byteorder=original.byteorder, ome=False
    ) as tiff:
        extratags = tags.as_extratags(tiff, first_tags)
        extratags += tags.header_tags(tiff, header, {tag.code for tag in first_tags})
        if len(original.tags) == 1:
            shape = header.stack_shape + page_shape
            tiff.write(pages, shape=shape, dtype=header.dtype, extratags=extratags, **options)
            return
        on_every_page = [tag for tag in extratags if not tag[-1]]
        later = (tags.as_extratags(tiff, own) + on_every_page for own in original.tags[1:])
        for page, own in zip(pages, (extratags, *later), strict=True):
            tiff.write(page, extratags=own, **options)


def _options(header: Header, original: tags.Original) -> dict[str, Any]:
    options = {
        "photometric": PHOTOMETRIC_OF_MODEL[header.model],
        "planarconfig": PLANARCONFIG.CONTIG if header.samples > 1 else None,
        "extrasamples": ["unassalpha"] * header.extras or None,
        "iccprofile": header.icc_profile,
        "software": False,
        **original.options,
    }
    if header.dtype.kind == "f" and options.pop("colormap", None) is not None:
        options["photometric"] = PHOTOMETRIC_OF_MODEL["grey"]
    if header.bits:  # tifffile cannot compress packed samples
        options |= {"bitspersample": header.bits, "compression": None}
    return options


def _from_another_format(header: Header) -> tags.Original:
    """State the axes and voxel size: as ImageJ does, where its format can hold the stack."""
    (z, y, x), own = header.voxel_size, []
    options: dict[str, Any] = {"resolution": header.resolution}
    if (axes := _imagej_axes(header)) is not None and y and x:
        spacing: dict[str, Any] = {"spacing": z} if z else {}
        text = imagej_description(header.array_shape, f"{axes}YX", unit="um", **spacing)
        own.append(tags.Tag(tags.DESCRIPTION, DATATYPE.ASCII, text.encode()))
        options = {"resolution": (1 / x, 1 / y), "resolutionunit": RESUNIT.NONE}
    elif header.stack_axes.strip("Q"):
        options["metadata"] = {"axes": header.stack_axes + ("YXS" if header.samples > 1 else "YX")}
    return tags.Original((), options, None, False, (tuple(own),))


def _imagej_axes(header: Header) -> str | None:
    size, axes = header.voxel_size, "Z" if header.stack_axes == "Q" else header.stack_axes
    says_more_than_dpi = size.y and size.x and size != VoxelSize.from_dpi(header.dpi)
    is_grey = header.samples == 1 and header.model == "grey" and header.dtype.char in "BHhf"
    return axes if says_more_than_dpi and is_grey and re.fullmatch("T?Z?C?", axes) else None
