"""The axes and voxel size in a TIFF's description, as ImageJ, OME and Amira write them."""

import itertools
import math
import re
from xml.etree import ElementTree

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


def ome_images(description: str) -> list[ElementTree.Element]:
    """The `Pixels` element of each image; none if this is not OME-XML."""
    if not description.rstrip().endswith("OME>"):
        return []
    try:
        return ElementTree.fromstring(description).findall("{*}Image/{*}Pixels")
    except ElementTree.ParseError:
        return []


def ome_voxel_size(pixels: ElementTree.Element) -> VoxelSize:
    sizes = (f"PhysicalSize{axis}" for axis in "ZYX")
    return VoxelSize(*(micrometres(pixels.get(s), pixels.get(f"{s}Unit", "µm")) for s in sizes))


def ome_stack(
    images: list[ElementTree.Element], page_count: int, samples: int
) -> dict[str, int] | None:
    """The size of each axis, slowest first, if the description accounts for just these pages."""
    layouts = [_ome_layout(pixels, samples) for pixels in images]
    if not layouts or not layouts[0] or any(layout != layouts[0] for layout in layouts):
        return None
    sizes = {"Q": len(images), **dict(layouts[0])}
    if math.prod(sizes.values()) != page_count:
        return None
    return {axis: size for axis, size in sizes.items() if size > 1}


def _ome_layout(pixels: ElementTree.Element, samples: int) -> list[tuple[str, int]] | None:
    sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in "TZC"}
    sizes["C"] = max(1, sizes["C"] // samples)
    declared = [axis for axis in pixels.get("DimensionOrder", "XYCZT")[::-1] if axis in sizes]
    planes = pixels.findall("{*}TiffData")
    first_page = min((int(plane.get("IFD", 0)) for plane in planes), default=0)

    def is_in_place(plane: ElementTree.Element, order: tuple[str, ...]) -> bool:
        page = 0
        for axis in order:
            page = page * sizes[axis] + int(plane.get(f"First{axis}", 0))
        return page == int(plane.get("IFD", 0)) - first_page

    # Where each plane names its page, that overrules the declared order.
    for order in itertools.permutations(declared):
        if all(is_in_place(plane, order) for plane in planes):
            return [(axis, sizes[axis]) for axis in order]
    return None
