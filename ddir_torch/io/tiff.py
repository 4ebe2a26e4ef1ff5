"""TIFF, a page at a time.

Pages keep their order and the first page's description is copied, so ImageJ and OME files
keep their axes and voxel size.
"""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from ddir_torch.io import descriptions, exif
from ddir_torch.io.header import Header, VoxelSize

_PHOTOMETRIC: dict[Any, PHOTOMETRIC] = {
    "grey": PHOTOMETRIC.MINISBLACK,
    "inverted grey": PHOTOMETRIC.MINISWHITE,
    "rgb": PHOTOMETRIC.RGB,
    "cmyk": PHOTOMETRIC.SEPARATED,
}
_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_LARGEST_CLASSIC_TIFF = 2**32 - 2**28  # with room for the tags, and for compression that grows
_LOST_PAGES = re.compile(r"invalid (page )?offset|circular|corrupted|reshape|does not match")


def read_header(path: Path) -> Header:
    with _opened(path) as tiff:
        first = tiff.pages.first
        model, colours = _colour_model(first)
        if first.dtype is None or first.imagedepth > 1:
            raise ValueError("has a sample format or volume tiling that cannot be read")
        expanded = _is_colour_palette(first)
        per_inch = _UNITS_PER_INCH.get(RESUNIT(first.resolutionunit))
        x, y = first.resolution
        turn = int(first.tags.valueof(exif.ORIENTATION, 1))
        axes, stack_shape = _stack(tiff)
        header = Header(
            first.imagelength,
            first.imagewidth,
            np.dtype(np.uint8) if expanded else first.dtype,
            colours=colours,
            extras=0 if expanded else first.samplesperpixel - colours,
            stack_shape=stack_shape,
            stack_axes=axes,
            planar=first.axes.startswith("S"),
            model=model,
            dpi=(x * per_inch, y * per_inch) if per_inch and "XResolution" in first.tags else None,
            icc_profile=first.iccprofile,
            exif=exif.with_orientation(None, turn) if turn != 1 else None,
            native={"tiff": _write_options(tiff)},
        )
        is_scientific = first.is_imagej or first.is_ome
        return replace(
            header,
            voxel_size=_voxel_size(tiff, header),
            tone=None if is_scientific else exif.tone_curve(header, is_photograph=False),
        )


def read_pages(path: Path, header: Header, indices: Sequence[int]) -> Iterator[np.ndarray]:
    with tifffile.TiffFile(path, is_ome=False) as tiff:
        first, pages = tiff.pages.first, _full_size_pages(tiff)
        for index in indices:
            if len(pages) == header.page_count:
                pixels = tiff.pages[pages[index]].asarray()
            else:  # ImageJ describes only the first page of a very large stack
                tiff.filehandle.seek(first.dataoffsets[0] + index * first.nbytes)
                stored = header.dtype.newbyteorder(tiff.byteorder)
                pixels = tiff.filehandle.read_array(stored, first.size).reshape(first.shape)
            if _is_colour_palette(first):
                colours = np.asarray(first.colormap).T
                pixels = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)[pixels]
            yield np.moveaxis(pixels, 0, -1) if first.axes.startswith("S") else pixels


def can_hold(header: Header) -> bool:
    return True


def write(file: BinaryIO, header: Header, pages: Iterator[np.ndarray]) -> None:
    options: dict[str, Any] = {
        "photometric": _PHOTOMETRIC[header.model],
        "planarconfig": PLANARCONFIG.CONTIG if header.samples > 1 else None,
        "extrasamples": ["unassalpha"] * header.extras or None,
        "iccprofile": header.icc_profile,
        "resolution": header.dpi,
        **(header.native.get("tiff") or _calibration(header)),
    }
    if (turn := exif.orientation(header.exif)) != 1:
        options["extratags"] = [(exif.ORIENTATION, "H", 1, turn, False)]
    shape = header.array_shape
    if options["planarconfig"] == PLANARCONFIG.SEPARATE:
        shape = (*header.stack_shape, header.samples, header.height, header.width)
        pages = (np.moveaxis(page, -1, 0) for page in pages)
    big = math.prod(shape) * header.dtype.itemsize > _LARGEST_CLASSIC_TIFF
    byteorder = options.pop("byteorder", None)
    imagej = options.pop("imagej", False)
    with tifffile.TiffWriter(
        file, bigtiff=big, byteorder=byteorder, imagej=imagej, ome=False
    ) as tiff:
        stored = header.dtype.newbyteorder(byteorder or "=")
        page_shape = shape[len(header.stack_shape) :]
        pages = (np.ascontiguousarray(page, stored).reshape(page_shape) for page in pages)
        tiff.write(pages, shape=shape, dtype=header.dtype, **options)


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a TIFF, and refuse it where tifffile would log the damage and drop pages."""
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        # As OME, a file could stand for the pages of other files too.
        with tifffile.TiffFile(path, is_ome=False) as tiff:
            if len(tiff.pages):
                yield tiff
            if not len(tiff.pages) or any(_LOST_PAGES.search(text) for text in messages):
                raise ValueError("is cut short or damaged: some of its pages are missing")
    finally:
        logger.removeFilter(collect)


def _full_size_pages(tiff: tifffile.TiffFile) -> list[int]:
    """The numbers of the pages that are not thumbnails, checked to be alike and whole."""
    first, numbers = tiff.pages.first, []
    for number in range(len(tiff.pages)):
        page = tiff.pages.get(number).aspage()
        if number and page.is_reduced:
            continue
        if (page.shape, page.dtype) != (first.shape, first.dtype):
            raise ValueError(
                f"page 1 is {first.shape} {first.dtype} but page {number + 1} is "
                f"{page.shape} {page.dtype}; save pages that differ as separate files"
            )
        ends = [sum(part) for part in zip(page.dataoffsets, page.databytecounts, strict=True)]
        if not ends or max(ends) > tiff.filehandle.size:
            raise ValueError(f"is cut short in page {number + 1}")
        numbers.append(number)
    last = tiff.pages.get(len(tiff.pages) - 1).aspage()
    layout = tiff.tiff
    directory = layout.tagnosize + len(last.tags) * layout.tagsize + layout.offsetsize
    if last.offset + directory > tiff.filehandle.size:
        raise ValueError(f"is cut short after page {len(tiff.pages)}")
    return numbers


def _stack(tiff: tifffile.TiffFile) -> tuple[str, tuple[int, ...]]:
    """The names and sizes of the axes that the pages lie along."""
    count, series, first = len(_full_size_pages(tiff)), tiff.series[0], tiff.pages.first
    described = series.size // first.size
    if described > count and not series.is_truncated:
        raise ValueError(f"is cut short: it has {count} of its {described} pages")
    images = descriptions.ome_images(first.description)
    if sizes := descriptions.ome_stack(images, count, first.samplesperpixel):
        return "".join(sizes), tuple(sizes.values())
    leading = series.shape[: -first.ndim]
    if described >= count and math.prod(leading) == described:
        return re.sub("[^TZC]", "Q", series.axes[: len(leading)]), tuple(leading)
    return "Q", (max(count, described),)


def _voxel_size(tiff: tifffile.TiffFile, header: Header) -> VoxelSize:
    first = tiff.pages.first
    if images := descriptions.ome_images(first.description):
        return descriptions.ome_voxel_size(images[0])
    if "unit" in (imagej := tiff.imagej_metadata or {}):
        return descriptions.imagej_voxel_size(imagej, first.resolution)
    shape = header.page_count, header.height, header.width
    return descriptions.amira_voxel_size(first.description, shape) or VoxelSize.from_dpi(header.dpi)


def _is_colour_palette(page: tifffile.TiffPage) -> bool:
    # ImageJ's palettes only tint the display: the values are intensities.
    return page.photometric == PHOTOMETRIC.PALETTE and not page.is_imagej


def _colour_model(page: tifffile.TiffPage) -> tuple[Any, int]:
    decoded_as_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
    if decoded_as_rgb or _is_colour_palette(page):
        return "rgb", 3
    if page.photometric == PHOTOMETRIC.PALETTE:
        return "grey", 1
    for model, photometric in _PHOTOMETRIC.items():
        if page.photometric == photometric:
            # Samples that are not marked as alpha are further channels of the picture.
            alphas = sum(kind != tifffile.EXTRASAMPLE.UNSPECIFIED for kind in page.extrasamples)
            return model, page.samplesperpixel - alphas
    name = getattr(page.photometric, "name", page.photometric)
    raise ValueError(f"has the colour model {name}; convert it to grey or RGB")


def _calibration(header: Header) -> dict[str, Any]:
    """Write options that state the voxel size: ImageJ's, where its format can hold the stack."""
    z, y, x = header.voxel_size
    if not (y and x):
        return {}
    axes = "Z" if header.stack_axes == "Q" else header.stack_axes
    is_hyperstack = re.fullmatch("T?Z?C?", axes) and header.samples == 1
    if is_hyperstack and header.dtype.char in "BHhf" and header.model == "grey":
        metadata = {"axes": f"{axes}YX", "unit": "um"} | ({"spacing": z} if z else {})
        return {"imagej": True, "resolution": (1 / x, 1 / y), "metadata": metadata}
    return {"resolution": (1e4 / x, 1e4 / y), "resolutionunit": RESUNIT.CENTIMETER}


def _write_options(tiff: tifffile.TiffFile) -> dict[str, Any]:
    page = tiff.pages.first
    options: dict[str, Any] = {"byteorder": tiff.byteorder}
    if page.compression != COMPRESSION.NONE:  # never a lossy one
        options["compression"] = "lzw" if page.compression == COMPRESSION.LZW else "zlib"
    if "XResolution" in page.tags and "YResolution" in page.tags:
        ratios = page.tags["XResolution"].value, page.tags["YResolution"].value
        if all(denominator for _, denominator in ratios):
            options |= {"resolution": ratios, "resolutionunit": page.resolutionunit}
    if _is_colour_palette(page):
        return options
    if page.photometric == PHOTOMETRIC.PALETTE:
        options |= {"photometric": page.photometric, "colormap": page.colormap}
    if page.samplesperpixel > 1:
        options |= {"planarconfig": page.planarconfig, "extrasamples": page.extrasamples or None}
    if not page.is_shaped:  # tifffile would add a description of its own
        options["metadata"] = None
    describes_a_part = page.is_shaped and (len(tiff.series) > 1 or tiff.series[0].is_truncated)
    if page.description and not describes_a_part:
        options |= {"description": page.description.encode(), "metadata": None}
    return options
