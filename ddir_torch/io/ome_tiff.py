"""Writing an OME-TIFF of an image that came in another format."""

from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from tifffile import DATATYPE, RESUNIT

from ddir_torch.io import tiff
from ddir_torch.io.header import Header, Metadata
from ddir_torch.io.ome_document import can_describe, document
from ddir_torch.io.tiff import ome, tags


def can_hold(header: Header) -> bool:
    return can_describe(header)


def kept_metadata(header: Header) -> set[Metadata]:
    return set(Metadata)


def write(file: BinaryIO, name: str, header: Header, pages: Iterator[np.ndarray]) -> None:
    xml = ome.serialised(document(header, name, "TiffData"))
    options = {
        "resolution": header.resolution,
        "resolutionunit": header.resolution and RESUNIT.INCH,
    }
    described = tags.Original(
        (), options, None, False, ((tags.Tag(tags.DESCRIPTION, DATATYPE.ASCII, xml),),)
    )
    tiff.write(file, name, replace(header, native={"tiff": described}), pages)
