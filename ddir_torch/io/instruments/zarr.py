"""OME-Zarr 0.1 to 0.5: an image at its full resolution, a series of images, or a plate."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ddir_torch.extras import import_extra
from ddir_torch.io.header import VoxelSize
from ddir_torch.io.instruments.acquisition import Acquisition, Scenes
from ddir_torch.io.optics import Channel, positive
from ddir_torch.io.tiff import ome
from ddir_torch.io.units import SECONDS, micrometres

zarr = import_extra("zarr", extra="microscopy", purpose="OME-Zarr")

DOCUMENT = "OME/METADATA.ome.xml"  # where bioformats2raw puts the optics
_AXIS_OF_TYPE = {"time": "T", "channel": "C"}
_SLAB_BYTES = 2**29


@contextmanager
def opened(path: Path) -> Iterator[Scenes]:
    root = zarr.open(path, mode="r")
    names = _images_in(root) if isinstance(root, zarr.Group) else []
    if not names:
        raise ValueError("is a Zarr store with no OME-Zarr image; save it as one, or as .npy")
    document = ElementTree.parse(path / DOCUMENT).getroot() if (path / DOCUMENT).is_file() else None
    yield [
        (name, functools.partial(_acquisition, root, name, document, number))
        for number, name in enumerate(names)
    ]


def _metadata(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def _images_in(group: Any) -> list[str]:
    stated = _metadata(group)
    if "multiscales" in stated:
        return [group.path]
    listed = stated.get("plate", {}).get("wells") or stated.get("well", {}).get("images") or []
    names = [entry["path"] for entry in listed] or sorted(
        group.group_keys(), key=lambda n: (len(n), n)
    )
    return [image for name in names for image in _images_in(group[name])]


def _acquisition(root: Any, name: str, document: Element | None, number: int) -> Acquisition:
    group = root[name] if name else root
    stated = _metadata(group)
    pyramid = stated["multiscales"][0]
    finest = pyramid["datasets"][0]
    array = group[finest["path"]]
    axes = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
    letters = [_AXIS_OF_TYPE.get(axis.get("type", ""), axis["name"].upper()) for axis in axes]
    if unknown := set(letters) - set("TCZYX"):
        raise ValueError(f"has the axis {unknown.pop()}, which is none of t, c, z, y and x")
    scale = np.ones(len(axes))
    for step in (
        s for part in (finest, pyramid) for s in part.get("coordinateTransformations", ())
    ):
        scale *= step.get("scale", 1)
    steps = {
        a: (float(s), axis.get("unit", "")) for a, s, axis in zip(letters, scale, axes, strict=True)
    }
    interval, unit = steps.get("T", (0, ""))
    optics = ome.optics(document, number)
    labelled = tuple(Channel(c.get("label")) for c in stated.get("omero", {}).get("channels", ()))
    return Acquisition.of_array(
        _Slabs(array, letters),
        letters,
        voxel_size=VoxelSize(*(micrometres(*steps.get(axis, (0, ""))) for axis in "ZYX")),
        optics=optics._replace(channels=optics.channels or labelled),
        seconds_apart=positive(interval, SECONDS.get(unit, 0)),
        unread=("its labels",) * ("labels" in group) + ("its display settings",) * bool(labelled),
    )


class _Slabs:
    """Keeps the last planes that share chunks, which would else be decoded once for each."""

    def __init__(self, array: Any, axes: list[str]) -> None:
        self.shape, self.dtype, self._array = array.shape, array.dtype, array
        self._axis = axes.index("Z") if "Z" in axes else None
        self._last: tuple[Any, np.ndarray] | None = None

    def __getitem__(self, place: tuple[Any, ...]) -> np.ndarray:
        if (axis := self._axis) is None or isinstance(place[axis], slice):
            return self._array[place]
        plane_bytes = self.shape[-1] * self.shape[-2] * self.dtype.itemsize
        depth = max(1, min(self._array.chunks[axis], _SLAB_BYTES // plane_bytes))
        first = place[axis] // depth * depth
        slab = (*place[:axis], slice(first, first + depth), *place[axis + 1 :])
        if self._last is None or self._last[0] != slab:
            self._last = slab, self._array[slab]
        return self._last[1].take(
            place[axis] - first, sum(isinstance(p, slice) for p in place[:axis])
        )
