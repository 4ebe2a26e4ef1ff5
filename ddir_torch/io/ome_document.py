"""OME-XML for an image that came without one."""

import math
from importlib.metadata import version
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ddir_torch.io import plain
from ddir_torch.io.header import Header
from ddir_torch.io.optics import CONFOCAL, TRANSMITTED, WIDEFIELD

_OME = "{http://www.openmicroscopy.org/Schemas/OME/2016-06}"
_TYPES: dict[np.dtype, str]
_TYPES = {np.dtype(name): name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}
_TYPES |= {np.dtype("float32"): "float", np.dtype("float64"): "double"}
_MODES: dict[str | None, str] = {
    WIDEFIELD: "WideField",
    CONFOCAL: "LaserScanningConfocalMicroscopy",
    TRANSMITTED: "BrightField",
    "multiphoton": "MultiPhotonMicroscopy",
    "structured illumination": "StructuredIllumination",
    "light sheet": "SPIM",
    "STED": "STED",
}


def named_axes(header: Header) -> dict[str, int] | None:
    """The stack's sizes by T, C and Z; None if it has more. Unnamed axes become Z, then T."""
    stack = [
        pair for pair in zip(header.stack_axes, header.stack_shape, strict=True) if pair[1] > 1
    ]
    free = [axis for axis in "ZTC" if axis not in dict(stack)]
    named = {}
    for axis, size in reversed(stack):
        named[axis if axis in "TCZ" or not free else free.pop(0)] = size
    is_whole = len(named) == len(stack) and set(named) <= set("TCZ")
    return dict(reversed(named.items())) if is_whole else None


def can_describe(header: Header) -> bool:
    return (
        named_axes(header) is not None
        and header.dtype in _TYPES
        and header.model in ("grey", "rgb")
    )


def document(header: Header, name: str, storage: str) -> Element:
    """`storage` is the element that says where the pixels are: TiffData or MetadataOnly."""
    stack, (na, index, channels) = named_axes(header) or {}, header.optics
    sizes = dict.fromkeys("TCZ", 1) | stack
    root = Element(f"{_OME}OME", Creator=f"ddir-torch {version('ddir-torch')}")
    has_lens = bool(na or index)
    if has_lens:
        _add(_add(root, "Instrument", ID="Instrument:0"), "Objective", ID="Objective:0", LensNA=na)
    image = _add(root, "Image", ID="Image:0", Name=name)
    if has_lens:
        _add(image, "InstrumentRef", ID="Instrument:0")
        _add(image, "ObjectiveSettings", ID="Objective:0", RefractiveIndex=index)
    pixels = _add(
        image,
        "Pixels",
        ID="Pixels:0",
        DimensionOrder="".join(dict.fromkeys(["X", "Y", *reversed(stack), "Z", "C", "T"])),
        Type=_TYPES[header.dtype],
        SizeX=header.width,
        SizeY=header.height,
        SizeZ=sizes["Z"],
        SizeC=sizes["C"] * header.samples,
        SizeT=sizes["T"],
        TimeIncrement=header.seconds_apart,
        **{
            f"PhysicalSize{axis}": side for axis, side in zip("ZYX", header.voxel_size, strict=True)
        },
    )
    for number in range(sizes["C"]):
        facts = {}
        if len(channels) == sizes["C"]:
            label, nanometres, mode, _ = channels[number]
            facts = {
                "Name": label,
                "EmissionWavelength": nanometres,
                "AcquisitionMode": _MODES.get(mode),
            }
        _add(pixels, "Channel", ID=f"Channel:0:{number}", SamplesPerPixel=header.samples, **facts)
    planes = {"IFD": 0, "PlaneCount": math.prod(sizes.values())} if storage == "TiffData" else {}
    _add(pixels, storage, **planes)
    return root


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    texts = {
        name: f"{value:.7g}" if isinstance(value, float) else plain(value)
        for name, value in attributes.items()
        if value is not None
    }
    return SubElement(parent, _OME + tag, texts)
