"""Scans in the Data Exchange layout of HDF5."""

import h5py

from ddir_torch.io.scans import hdf5
from ddir_torch.io.scans.scan import Scan, Setup

_PIXEL_SIZES = (
    "measurement/instrument/detector/actual_pixel_size_x",
    "measurement/instrument/detection_system/objective/resolution",
)


def read(file: h5py.File, with_angles: bool, max_pixels: int) -> Scan:
    """The layout makes all but /exchange/data optional."""
    group = file["exchange"]
    data, flats, darks = (hdf5.dataset(group, name) for name in ("data", "data_white", "data_dark"))
    if data is None or data.ndim != 3:
        raise ValueError(f"has no projections in /exchange/data; {hdf5.contents(group)}")
    theta = hdf5.dataset(group, "theta") if with_angles else None
    views = hdf5.frames(data)
    views.check_size(max_pixels)
    return Scan(
        views,
        (views.rows,),
        flats=None if flats is None else hdf5.frames(flats),
        darks=None if darks is None else hdf5.frames(darks),
        angles=None if theta is None else hdf5.degrees(theta, max_pixels),
        setup=Setup(
            pixel_size=next(filter(None, (hdf5.length(file, name) for name in _PIXEL_SIZES)), None),
            energy=hdf5.energy(file, "measurement/instrument/monochromator/energy"),
        ),
    )
