"""Writing HDF5: the pages as the dataset /data, which NeXus viewers open by default."""

from collections.abc import Iterator
from typing import BinaryIO

import h5py
import numpy as np

from ddir_torch.io.header import Header, Metadata


def can_hold(header: Header) -> bool:
    return header.samples == 1


def kept_metadata(header: Header) -> set[Metadata]:
    return {Metadata.PIXEL_SIZE, Metadata.PLANE_SPACING}


def write(file: BinaryIO, name: str, header: Header, pages: Iterator[np.ndarray]) -> None:
    with h5py.File(file, "w") as stored:
        stored.attrs.update({"NX_class": "NXdata", "signal": "data"})
        data = stored.create_dataset("data", header.array_shape, header.dtype)
        z, y, x = header.voxel_size
        if y and x:  # as Fiji and ilastik read it
            data.attrs["element_size_um"] = [z or x, y, x]
        for place, page in zip(np.ndindex(header.stack_shape), pages, strict=True):
            data[place] = page[..., 0]
