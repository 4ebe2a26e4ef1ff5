"""Zeiss's CZI. The library joins the tiles of a mosaic."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ddir_torch.extras import import_extra
from ddir_torch.io.header import VoxelSize
from ddir_torch.io.instruments.acquisition import Acquisition, Place, Scenes
from ddir_torch.io.optics import Channel, Optics, index_of, mode_named, positive

czi = import_extra("pylibCZIrw.czi", extra="microscopy", purpose="a Zeiss CZI file")

_IMAGE = "Metadata/Information/Image"
_TYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}


@contextmanager
def opened(path: Path) -> Iterator[Scenes]:
    with czi.open_czi(str(path)) as file:
        root = ElementTree.fromstring(file.raw_metadata or "<ImageDocument/>")
        names = {
            s.get("Index"): s.get("Name") for s in root.iterfind(f"{_IMAGE}/Dimensions/S//Scene")
        }
        areas = file.scenes_bounding_rectangle_no_pyramid or {
            None: file.total_bounding_rectangle_no_pyramid
        }
        yield [
            scene
            for index, area in sorted(areas.items())
            for scene in _acquisition(file, root, index, area).scenes(
                names.get(str(index)) or f"S{(index or 0) + 1}"
            )
        ]


def _acquisition(file: Any, root: Element, scene: int | None, area: Any) -> Acquisition:
    kinds = set(file.pixel_types.values())
    if not kinds <= _TYPES.keys() or len({kind[:3] for kind in kinds}) > 1:
        raise ValueError(f"has channels of the types {', '.join(sorted(kinds))}; export them apart")
    spans = {axis: span for axis, span in file.total_bounding_box.items() if axis not in "YX"}
    sizes = {axis: stop - start for axis, (start, stop) in spans.items()}
    is_colour = min(kinds).startswith("Bgr")
    sizes |= {"Y": area.h, "X": area.w} | ({"S": 3} if is_colour else {})

    def read(place: Place) -> np.ndarray:
        if "Z" not in place:  # an xz scan
            return np.stack([read(place | {"Z": z}) for z in range(sizes["Z"])])
        plane = {axis: place[axis] + start for axis, (start, _) in spans.items()}
        values = file.read(roi=area, plane=plane, scene=scene)[place.get("Y", slice(None))]
        return values[..., ::-1] if is_colour else values[..., 0]

    metres = (
        root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value") for axis in "ZYX"
    )
    return Acquisition(
        sizes,
        np.result_type(*(_TYPES[kind] for kind in kinds)),
        read,
        VoxelSize(*(positive(length, 1e6) for length in metres)),
        _optics(root),
        positive(root.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment")),
    )


def _optics(root: Element) -> Optics:
    lens, settings = (
        "Metadata/Information/Instrument/Objectives/Objective",
        f"{_IMAGE}/ObjectiveSettings",
    )
    channels = [
        Channel(
            channel.get("Name"),
            positive(channel.findtext("EmissionWavelength")),
            mode_named(channel.findtext("IlluminationType"), channel.findtext("AcquisitionMode")),
            positive(channel.findtext("PinholeSizeAiry")),
        )
        for channel in root.iterfind(f"{_IMAGE}/Dimensions/Channels/Channel")
    ]
    return Optics(
        positive(root.findtext(f"{lens}/LensNA")),
        positive(root.findtext(f"{lens}/ImmersionRefractiveIndex"))
        or positive(root.findtext(f"{settings}/RefractiveIndex"))
        or index_of(root.findtext(f"{settings}/Medium"), root.findtext(f"{lens}/Immersion")),
        tuple(channels),
    )
