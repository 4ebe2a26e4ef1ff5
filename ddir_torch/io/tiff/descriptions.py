"""A TIFF's description, as ImageJ and Amira write it."""

import re

import numpy as np

from ddir_torch.io.header import VoxelSize
from ddir_torch.io.units import micrometres


def imagej_voxel_size(metadata: dict, pixels_per_unit: tuple[float, float]) -> VoxelSize:
    unit = str(metadata.get("unit", ""))
    x, y = (1 / count if count else None for count in pixels_per_unit)
    # ImageJ leaves out a spacing of 1, but so do writers that know none.
    return VoxelSize(
        micrometres(metadata.get("spacing"), str(metadata.get("zunit", unit))),
        micrometres(y, str(metadata.get("yunit", unit))),
        micrometres(x, unit),
    )


def amira_voxel_size(description: str, shape: tuple[int, int, int]) -> VoxelSize | None:
    """From the box around the voxels' centres, which microscopes give in micrometres."""
    box = re.match(r"BoundingBox((?: +-?\d+\.?\d*){6})", description)
    if not box:
        return None
    extents = np.diff(np.array(box[1].split(), float).reshape(3, 2))[::-1, 0]
    steps = zip(extents, shape, strict=True)
    return VoxelSize(*(micrometres(e / (n - 1), "um") if n > 1 else None for e, n in steps))


def needs_contiguous_pages(description: str) -> bool:
    """Whether its readers take the pages to follow each other with no gap."""
    return description.startswith("ImageJ=") and "\nimages=" in description
