"""Writing a kernel in a form that `--psf` reads."""

from pathlib import Path

import numpy as np

from ddir_torch.atomic import atomic_write
from ddir_torch.io import images
from ddir_torch.io.header import Header, VoxelSize, to_file_type

_TEXT = (".csv", ".txt")
SAVED_PSF_SUFFIXES = (".tif", ".tiff", ".npy", ".fits", ".png", *_TEXT)


def save_psf(path: Path, psf: np.ndarray, voxel_size: VoxelSize) -> None:
    """`psf` is (C, h, w) or (C, d, h, w). A PNG has 16 bits, with white at the peak."""
    suffix, values = path.suffix.lower(), psf[0] if len(psf) == 1 else psf
    if suffix in (".png", *_TEXT) and values.ndim > 2:
        raise ValueError(f"{path.name} cannot hold a PSF of shape {values.shape}; name a .tif file")
    with atomic_write(path) as file:
        if suffix in _TEXT:
            np.savetxt(file, values, "%.9g", delimiter=",")
            return
        if suffix == ".png":
            values = to_file_type(values * (65535 / values.max()), np.dtype(np.uint16))
        *stack, height, width = values.shape
        axes = "C" * (len(psf) > 1) + "Z" * (psf.ndim == 4)
        header = Header(
            height,
            width,
            values.dtype,
            stack_shape=tuple(stack),
            stack_axes=axes,
            voxel_size=voxel_size,
        )
        images.write_pages(file, path, header, iter(values.reshape(-1, *header.page_shape)))
