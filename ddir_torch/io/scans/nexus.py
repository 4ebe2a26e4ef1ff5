"""Scans in NeXus files: NXtomo, or any detector that has an `image_key`."""

import re
from collections.abc import Iterator

import h5py
import numpy as np

from ddir_torch.io.scans import hdf5
from ddir_torch.io.scans.scan import Scan, Setup

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # other keys mark invalid frames and those for alignment
_DEEPEST = 4  # entry, subentry, instrument, detector
_ANGLE_NAME = re.compile("theta|angle|rot|omega", re.IGNORECASE)
_ENERGIES = (
    "instrument/beam/incident_energy",
    "beam/incident_energy",
    "instrument/monochromator/energy",
)


def read(file: h5py.File, with_angles: bool, max_pixels: int) -> Scan:
    found = _detectors(file)
    place, detector, data = found[0]
    entry = file[place.rpartition("/instrument/")[0] or "/"]
    stored = hdf5.dataset(detector, "image_key_control") or hdf5.dataset(detector, "image_key")
    frames = hdf5.frames(data)
    frames.check_size(max_pixels)
    if (count := 0 if stored is None else stored.size) != len(data):
        raise ValueError(f"{place} has {len(data)} frames but {count} image keys")
    keys = np.asarray(stored).ravel()
    views, flats, darks = (np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    angles = _angles(entry, len(data), views, max_pixels) if with_angles else None
    others = ", ".join(name for name, _, other in found if other != data)
    return Scan(
        frames.only(views),
        (data.shape[1],),
        flats=frames.only(flats) if len(flats) else None,
        darks=frames.only(darks) if len(darks) else None,
        angles=angles,
        setup=_setup(entry, detector),
        notes=(f"read the frames of {place}, and not those of {others}",) if others else (),
    )


def _setup(entry: h5py.Group, detector: h5py.Group) -> Setup:
    source = hdf5.length(entry, "instrument/source/distance")
    return Setup(
        cell_size=hdf5.length(detector, "x_pixel_size"),
        pixel_size=hdf5.length(entry, "sample/x_pixel_size"),
        source_distance=source,
        detector_distance=hdf5.length(detector, "distance"),
        propagation_distance=hdf5.length(entry, "sample/propagation_distance"),
        energy=next(filter(None, (hdf5.energy(entry, name) for name in _ENERGIES)), None),
        is_cone=source is not None,
    )


def _detectors(file: h5py.File) -> list[tuple[str, h5py.Group, h5py.Dataset]]:
    """Those with frames, NXtomo's own first. A link that is broken matters only if all are."""
    found, errors = [], []
    for place, group in _walk(file, "", _DEEPEST):
        if isinstance(group, h5py.Group) and "image_key" in group:
            try:
                data = hdf5.dataset(group, "data")
            except ValueError as error:
                errors.append(str(error))
                continue
            if data is not None and data.ndim == 3:
                found.append((place, group, data))
    if not found:
        raise ValueError(
            "; ".join(dict.fromkeys(errors))
            or "has neither /exchange/data (Data Exchange) nor frames beside an image_key "
            f"(NXtomo); {hdf5.contents(file)}"
        )
    return sorted(found, key=lambda item: not item[0].endswith("/instrument/detector"))


def _angles(
    entry: h5py.Group, frames: int, views: np.ndarray, max_pixels: int
) -> np.ndarray | None:
    """NXtomo's `rotation_angle`, or else the motor that is named for an angle and turns most."""
    named = [hdf5.dataset(entry, f"{group}/rotation_angle") for group in ("sample", "data")]
    motors = [item for item in named if item is not None] or [
        item
        for place, item in _walk(entry, "", _DEEPEST - 1)
        if isinstance(item, h5py.Dataset)
        and item.shape == (frames,)
        and item.dtype.kind in "uif"
        and _ANGLE_NAME.search(place)
    ]
    readings = [hdf5.degrees(motor, max_pixels) for motor in motors]
    readings = [angles[views] if len(angles) == frames else angles for angles in readings]
    return max(readings, key=lambda angles: np.abs(np.diff(angles)).sum(), default=None)


def _walk(group: h5py.Group, place: str, depth: int) -> Iterator[tuple[str, h5py.HLObject]]:
    """Unlike h5py's `visit`, this follows links."""
    for name in group:
        if (item := group.get(name)) is not None:
            yield f"{place}/{name}", item
            if isinstance(item, h5py.Group) and depth > 1:
                yield from _walk(item, f"{place}/{name}", depth - 1)
