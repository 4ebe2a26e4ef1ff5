"""Which of a TIFF's pages are the picture, and what their samples mean."""

from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffPage

PHOTOMETRIC_OF_MODEL: dict[Any, PHOTOMETRIC] = {
    "grey": PHOTOMETRIC.MINISBLACK,
    "inverted grey": PHOTOMETRIC.MINISWHITE,
    "rgb": PHOTOMETRIC.RGB,
    "cmyk": PHOTOMETRIC.SEPARATED,
}
_LARGEST_THUMBNAIL = 256


def picture_pages(tiff: TiffFile) -> list[TiffPage]:
    """The pages that are neither thumbnails nor masks, checked to be alike and whole."""
    every = [tiff.pages.get(number).aspage() for number in range(len(tiff.pages))]
    layout = tiff.tiff
    directory = layout.tagnosize + len(every[-1].tags) * layout.tagsize + layout.offsetsize
    if every[-1].offset + directory > tiff.filehandle.size:
        raise ValueError(f"is cut short after page {len(every)}")

    # TIFF/EP puts a thumbnail first, and the picture in a directory below it.
    pages = _unmarked(every) or _unmarked([page.aspage() for page in every[0].pages or ()])
    pages = pages or [page for page in every if page.shape == every[0].shape]
    for end, neighbour in ((0, 1), (-1, -2)):
        if len(pages) > 1 and _is_thumbnail_of(pages[end], pages[neighbour]):
            del pages[end]
    for number, page in enumerate(pages, start=1):
        if (page.shape, page.dtype) != (pages[0].shape, pages[0].dtype):
            raise ValueError(
                f"page 1 is {pages[0].shape} {pages[0].dtype} but page {number} is "
                f"{page.shape} {page.dtype}; save pages that differ as separate files"
            )
        ends = [sum(part) for part in zip(page.dataoffsets, page.databytecounts, strict=True)]
        if not ends or max(ends) > tiff.filehandle.size:
            raise ValueError(f"is cut short in page {number}")
    return pages


def colour_model(page: TiffPage) -> tuple[Any, int, int]:
    """The model of what `decoded` gives, and its numbers of colours and of further samples."""
    if is_colour_palette(page):
        return "rgb", 3, page.samplesperpixel - 1
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        return "rgb", 3, page.samplesperpixel - 3
    if page.photometric == PHOTOMETRIC.PALETTE or _is_bilevel(page):
        return "grey", 1, page.samplesperpixel - 1
    for model, photometric in PHOTOMETRIC_OF_MODEL.items():
        if page.photometric == photometric:
            # Samples that are not marked as alpha are further channels of the picture.
            alphas = sum(kind != EXTRASAMPLE.UNSPECIFIED for kind in page.extrasamples)
            return model, page.samplesperpixel - alphas, alphas
    name = getattr(page.photometric, "name", page.photometric)
    raise ValueError(f"has the colour model {name}; convert it to grey or RGB")


def sample_type(page: TiffPage) -> tuple[np.dtype, int | None]:
    """The type of what `decoded` gives, and its bits in use if they are not all."""
    if page.dtype is None or page.imagedepth > 1:
        raise ValueError("has a sample format or volume tiling that cannot be read")
    if is_colour_palette(page) or is_shallow(page):
        return np.dtype(np.uint8), None
    is_packed = page.dtype.char in "HI" and page.bitspersample < 8 * page.dtype.itemsize
    return page.dtype, page.bitspersample if is_packed else None


def decoded(page: TiffPage, stored: np.ndarray) -> np.ndarray:
    """Stored values as (height, width, samples), with palettes and few bits made 8-bit."""
    pixels = np.moveaxis(stored, 0, -1) if page.axes.startswith("S") else np.atleast_3d(stored)
    if is_colour_palette(page):
        colours = np.asarray(page.colormap).T
        colours = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
        alpha = _to_8_bits(pixels[..., 1:], page.bitspersample)
        return np.dstack([colours.take(pixels[..., 0], axis=0), alpha])
    if _is_bilevel(page) and page.photometric == PHOTOMETRIC.MINISWHITE:
        pixels = ~pixels
    return _to_8_bits(pixels, page.bitspersample) if is_shallow(page) else pixels


def is_colour_palette(page: TiffPage) -> bool:
    # ImageJ's palettes only tint the display: the values are intensities.
    return page.photometric == PHOTOMETRIC.PALETTE and not page.is_imagej


def is_shallow(page: TiffPage) -> bool:
    return isinstance(page.bitspersample, int) and page.bitspersample < 8


def _is_bilevel(page: TiffPage) -> bool:
    return page.bitspersample == 1 and page.samplesperpixel == 1


def _to_8_bits(values: np.ndarray, bits: int) -> np.ndarray:
    return np.rint(np.linspace(0, 255, 2**bits)).astype(np.uint8).take(values)


def _unmarked(pages: list[TiffPage]) -> list[TiffPage]:
    return [page for page in pages if not (page.is_reduced or page.is_mask)]


def _is_thumbnail_of(small: TiffPage, large: TiffPage) -> bool:
    """Some writers do not mark theirs."""
    scale = small.imagewidth / large.imagewidth
    is_small = scale <= 0.5 and max(small.imagelength, small.imagewidth) <= _LARGEST_THUMBNAIL
    return is_small and abs(small.imagelength - scale * large.imagelength) <= 1
