"""Datasets in HDF5 files: their frames, angles and lengths."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers Blosc, LZ4, Zstandard, bitshuffle and others)
import numpy as np

from ddir_torch.io.images import decoding
from ddir_torch.io.scans.scan import Frames
from ddir_torch.io.units import micrometres


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    with decoding(), h5py.File(path, "r") as file:
        yield file


def dataset(group: h5py.Group, name: str) -> h5py.Dataset | None:
    """None if there is no such dataset. A link that leads nowhere is an error."""
    found = group.get(name)
    if found is None and isinstance(link := group.get(name, getlink=True), h5py.ExternalLink):
        raise ValueError(
            f"{group.name.rstrip('/')}/{name} links to {link.path} in {link.filename}, which "
            "cannot be opened; keep the linked files in place beside it"
        )
    return found if isinstance(found, h5py.Dataset) else None


def frames(data: h5py.Dataset, chosen: np.ndarray | None = None) -> Frames:
    """The frames with the `chosen` numbers, in whatever order of axes the dataset states."""
    if data.ndim not in (2, 3) or not data.size or data.dtype.kind not in "uif":
        raise ValueError(f"{data.name} is {data.dtype} {data.shape}, not (frames, rows, cells)")
    _check_readable(data)
    axes = text(data.attrs.get("axes", "")).split(":")
    if len(axes) != data.ndim:
        axes = ["theta", "y", "x"][-data.ndim :]
    if not {"y", "x"} <= set(axes):
        raise ValueError(f"{data.name} has axes {':'.join(axes)}, not theta, y and x")
    row_axis, cell_axis = axes.index("y"), axes.index("x")
    height, cells = data.shape[row_axis], data.shape[cell_axis]
    path, name = Path(data.file.filename), data.name

    def read(rows: list[int]) -> np.ndarray:
        adjacent = rows[-1] - rows[0] == len(rows) - 1  # a slice reads much faster than a list
        selection = slice(rows[0], rows[-1] + 1) if adjacent else rows
        with opened(path) as file:
            block = file[name][(slice(None),) * row_axis + (selection,)]
        block = np.moveaxis(block, (row_axis, cell_axis), (0, -1)).reshape(len(rows), -1, cells)
        return block if chosen is None else block[:, chosen]

    count = data.size // (height * cells) if chosen is None else len(chosen)
    return Frames(count, height, cells, data.dtype, read)


def degrees(angles: h5py.Dataset) -> np.ndarray:
    unit = _unit(angles) or "degrees"
    if not unit.lower().startswith(("deg", "°", "rad")):
        raise ValueError(f"{angles.name} is in {unit!r}, not degrees or radians; use --angles")
    values = np.asarray(angles[()], np.float64).ravel()
    return np.degrees(values) if unit.lower().startswith("rad") else values


def length(group: h5py.Group, name: str) -> float | None:
    """In micrometres. A number without a unit says nothing, since beamlines differ."""
    found = group.get(name)
    if not isinstance(found, h5py.Dataset) or found.dtype.kind not in "uif" or not found.size:
        return None
    return micrometres(float(np.ravel(found[()])[0]), _unit(found))


def text(attribute: Any) -> str:
    value = np.ravel(attribute)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def contents(group: h5py.Group) -> str:
    names = (f"{name} {getattr(group.get(name), 'shape', '')}".strip() for name in group)
    return f"{group.name} holds {', '.join(names) or 'nothing'}"


def _unit(data: h5py.Dataset) -> str:
    return text(data.attrs.get("units", data.attrs.get("unit", "")))


def _check_readable(data: h5py.Dataset) -> None:
    """HDF5 would call a missing filter damage, and fill in a missing source without a word."""
    properties = data.id.get_create_plist()
    for number, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise ValueError(
                f"{data.name} is compressed with the HDF5 filter {number} ({text(name)}), which "
                "is not installed; put its plugin in the folder that HDF5_PLUGIN_PATH names"
            )
    folder = Path(data.file.filename).parent
    for name in {source.file_name for source in data.virtual_sources()} if data.is_virtual else ():
        if not any((folder / place).exists() for place in (name, Path(name).name)):
            raise ValueError(
                f"{data.name} takes frames from {name}, which is missing; keep the linked files "
                "in place beside it"
            )
