"""Read a folder of training images."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..io.images import FORMAT_OF_SUFFIX, read_header, read_pages
from .loop import PATCH


def read_images(folder: Path) -> list[Tensor]:
    """Every page of every image, in name order, as grey values on the 0–1 scale."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder; name one that holds images")
    paths = [
        path
        for path in sorted(folder.rglob("[!.]*"))
        if path.suffix.lower() in FORMAT_OF_SUFFIX and path.is_file()
    ]
    if not paths:
        raise ValueError(f"found no {' '.join(FORMAT_OF_SUFFIX)} file in {folder}")
    images = []
    for path in paths:
        try:
            images += _read(path)
        except ValueError as error:
            raise ValueError(f"{path} {error}; move it out of the folder") from error
    return images


def _read(path: Path) -> list[Tensor]:
    header = read_header(path)
    if min(header.height, header.width) < PATCH:
        raise ValueError(f"is {header.height}×{header.width}, smaller than a {PATCH}×{PATCH} patch")
    pages = read_pages(path, header, range(header.page_count))
    greys = [
        torch.tensor(page[..., : header.colours].astype(np.float32)).mean(-1) for page in pages
    ]
    # Deeper files seldom fill their type's range, so they are scaled by their own.
    peak = 255 if header.dtype == np.uint8 else max(float(grey.abs().max()) for grey in greys)
    if not np.isfinite(peak):
        raise ValueError("holds NaN or infinity")
    return [grey / max(peak, 1) for grey in greys]
