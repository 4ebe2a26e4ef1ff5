"""Reading a TIFF."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage

from ddir_torch.io import exif, logs
from ddir_torch.io.header import Header, VoxelSize
from ddir_torch.io.tiff import descriptions, ome, pages, tags

logs.listen_to("tifffile")

_UNITS_PER_INCH: dict[int, float] = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_LOST_PAGES = re.compile(r"invalid (page )?offset|circular|corrupted|reshape|does not match")
_NO_DATA = 42113


def read_header(path: Path) -> Header:
    with _opened(path) as tiff:
        header = _header(tiff, pages.picture_pages(tiff)) if len(tiff.pages) else None
    # tifffile logs such damage, and goes on without the pages.
    if header is None or any(_LOST_PAGES.search(line) for line in logs.so_far()):
        raise ValueError("is cut short or damaged: some of its pages are missing")
    return header


def read_pages(path: Path, header: Header, indices: Sequence[int]) -> Iterator[np.ndarray]:
    offsets = header.native["tiff"].offsets
    # ImageJ describes only the first page of a very large stack.
    each_has_a_directory = len(offsets) == header.page_count
    with _opened(path) as tiff:
        for index in indices:
            tiff.filehandle.seek(offsets[index if each_has_a_directory else 0])
            page = TiffPage(tiff, index=index)
            if each_has_a_directory:
                stored = page.asarray()
            else:
                tiff.filehandle.seek(page.dataoffsets[0] + index * page.nbytes)
                dtype = np.dtype(page.dtype).newbyteorder(tiff.byteorder)
                stored = tiff.filehandle.read_array(dtype, page.size).reshape(page.shape)
            yield pages.decoded(page, stored)


def _opened(path: Path) -> TiffFile:
    # In these dialects, a file could stand for the pages of other files too.
    return TiffFile(path, is_ome=False, is_mmstack=False, is_ndtiff=False)


def _header(tiff: TiffFile, picture: list[TiffPage]) -> Header:
    first = picture[0]
    (dtype, bits), (model, colours, extras) = pages.sample_type(first), pages.colour_model(first)
    document, unread = ome.own_part(first.description, tiff.filename, len(picture))
    axes, stack_shape = _stack(tiff, picture, document)
    page_tags = _page_tags(tiff, picture, document)
    if len(page_tags) > 1 and descriptions.needs_contiguous_pages(first.description):
        page_tags, unread = page_tags[:1], [*unread, "the tags of its later pages"]
    if len(picture) < len(tiff.pages) or tiff.pages.first.subifds:
        unread.append("its thumbnails, reduced copies or masks")
    if first.is_micromanager:
        unread.append("Micro-Manager's summary and index")
    per_inch, (x, y) = _UNITS_PER_INCH.get(first.resolutionunit), first.resolution
    offsets = tuple(page.offset for page in picture)
    original = tags.Original(
        offsets, _write_options(first), tiff.byteorder, tiff.is_bigtiff, page_tags
    )
    header = Header(
        first.imagelength,
        first.imagewidth,
        dtype,
        colours=colours,
        extras=extras,
        stack_shape=stack_shape,
        stack_axes=axes,
        bits=bits,
        planar=first.axes.startswith("S"),
        model=model,
        dpi=(x * per_inch, y * per_inch) if per_inch and x and y and 282 in first.tags else None,
        seconds_apart=ome.seconds_apart(document),
        optics=ome.optics(document),
        icc_profile=first.iccprofile,
        exif=tags.read_exif(tiff, first),
        xmp=_as_bytes(first.tags.valueof(tags.XMP)),
        native={"tiff": original} if document is None else {"tiff": original, "ome": True},
        native_contents=tags.names(page_tags[0]),
        unread=(*unread, *tags.immovable_names(first)),
        notes=tuple(_notes(first)),
    )
    is_scientific = first.is_imagej or first.is_ome
    return replace(
        header,
        voxel_size=_voxel_size(tiff, first, header, document),
        tone=None if is_scientific else exif.tone_curve(header, is_photograph=False),
    )


def _stack(
    tiff: TiffFile, picture: list[TiffPage], document: Element | None
) -> tuple[str, tuple[int, ...]]:
    """The names and sizes of the axes that the pages lie along."""
    count, first = len(picture), picture[0]
    if (sizes := ome.stack(document, count, first.samplesperpixel)) is not None:
        return "".join(sizes), tuple(sizes.values())
    series = next((s for s in tiff.series if s.keyframe.offset == first.offset), None)
    described = series.size // first.size if series else 0
    if series and described > count and not series.is_truncated:
        raise ValueError(f"is cut short: it has {count} of its {described} pages")
    if series and described >= count and math.prod(series.shape[: -first.ndim]) == described:
        leading = series.shape[: -first.ndim]
        return re.sub("[^TZC]", "Q", series.axes[: len(leading)]), tuple(leading)
    count = max(count, described)
    return ("Q", (count,)) if count > 1 else ("", ())


def _page_tags(
    tiff: TiffFile, picture: list[TiffPage], document: Element | None
) -> tuple[tuple[tags.Tag, ...], ...]:
    """The tags of the first page, or of each if any has its own."""
    first, every = picture[0], [tags.movable_tags(page) for page in picture]
    if first.is_shaped:
        is_reshaped = pages.is_colour_palette(first) or tiff.series[0].is_truncated
        if is_reshaped or len(tiff.series) > 1:  # tifffile's descriptions would be wrong
            every = [tuple(t for t in own if t.code != tags.DESCRIPTION) for own in every]
    elif first.is_ome:
        description = next(tag for tag in every[0] if tag.code == tags.DESCRIPTION)
        rest = tuple(tag for tag in every[0] if tag is not description)
        if document is not None:
            rest = (description._replace(value=ome.serialised(document)), *rest)
        every[0] = rest
    has_own_tags = any(set(own) - set(every[0]) for own in every[1:])
    return tuple(every if has_own_tags else every[:1])


def _voxel_size(
    tiff: TiffFile, first: TiffPage, header: Header, document: Element | None
) -> VoxelSize:
    if any(size := ome.voxel_size(document)):
        return size
    if "unit" in (imagej := tiff.imagej_metadata or {}):
        return descriptions.imagej_voxel_size(imagej, first.resolution)
    shape = header.page_count, header.height, header.width
    return descriptions.amira_voxel_size(first.description, shape) or VoxelSize.from_dpi(header.dpi)


def _notes(page: TiffPage) -> Iterator[str]:
    if pages.is_shallow(page) and not pages.is_colour_palette(page):
        yield f"its {page.bitspersample}-bit values were scaled to 8 bits"
    if (value := page.tags.valueof(_NO_DATA)) and "nan" not in value.lower():
        yield f"pixels at its no-data value, {value}, count as data; set any to NaN first"


def _as_bytes(value: Any) -> bytes | None:
    return value.encode() if isinstance(value, str) else bytes(value or b"") or None


def _write_options(page: TiffPage) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if page.compression != COMPRESSION.NONE:  # never a lossy one
        options["compression"] = "lzw" if page.compression == COMPRESSION.LZW else "zlib"
    if "XResolution" in page.tags and "YResolution" in page.tags:
        ratios = page.tags["XResolution"].value, page.tags["YResolution"].value
        if all(denominator for _, denominator in ratios):
            options |= {"resolution": ratios, "resolutionunit": page.resolutionunit}
    if pages.is_colour_palette(page):
        return options
    if page.photometric == PHOTOMETRIC.PALETTE and not pages.is_shallow(page):
        options |= {"photometric": page.photometric, "colormap": page.colormap}
    if page.samplesperpixel > 1:
        options |= {"planarconfig": page.planarconfig, "extrasamples": page.extrasamples or None}
    if not page.is_shaped:  # tifffile would add a description of its own
        options["metadata"] = None
    return options
