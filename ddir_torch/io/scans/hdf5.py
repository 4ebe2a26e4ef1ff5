"""Datasets in HDF5 files: their frames, angles and lengths."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers Blosc, LZ4, Zstandard, bitshuffle and others)
import numpy as np

from ddir_torch.io.images import decoding
from ddir_torch.io.limits import Cost, check_size
from ddir_torch.io.scans.scan import Frames
from ddir_torch.io.units import micrometres

_KEV = {"kev": 1, "kiloelectron_volt": 1, "ev": 1e-3, "electron_volt": 1e-3}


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


def frames(data: h5py.Dataset) -> Frames:
    """In whatever order of axes the dataset states."""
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

    count = data.size // (height * cells)

    def read(rows: Sequence[int], numbers: Sequence[int]) -> np.ndarray:
        first, span = numbers[0], numbers[-1] + 1 - numbers[0]
        with opened(path) as file:
            if span > 2 * len(numbers):
                return np.concatenate([block(file[name], rows, n, 1) for n in numbers], 1)
            values = block(file[name], rows, first, span)
        return values if span == len(numbers) else values[:, np.subtract(numbers, first)]

    def block(stored: h5py.Dataset, rows: Sequence[int], first: int, span: int) -> np.ndarray:
        is_run = rows[-1] - rows[0] == len(rows) - 1  # a slice reads much faster than a list
        index: list[Any] = [slice(first, first + span)] * stored.ndim
        index[row_axis] = slice(rows[0], rows[-1] + 1) if is_run else list(rows)
        index[cell_axis] = slice(None)
        values = np.moveaxis(stored[tuple(index)], (row_axis, cell_axis), (0, -1))
        return values.reshape(len(rows), span, cells)

    return Frames(count, height, cells, data.dtype, read)


def degrees(angles: h5py.Dataset, max_pixels: int) -> np.ndarray:
    check_size(f"the length of {angles.name}", [angles.size], max_pixels, Cost.LISTED)
    unit = _unit(angles) or "degrees"
    if not unit.lower().startswith(("deg", "°", "rad")):
        raise ValueError(f"{angles.name} is in {unit!r}, not degrees or radians; use --angles")
    values = np.asarray(angles[()], np.float64).ravel()
    return np.degrees(values) if unit.lower().startswith("rad") else values


def length(group: h5py.Group, name: str) -> float | None:
    """In millimetres. A number without a unit says nothing, since beamlines differ."""
    value, unit = _quantity(group, name)
    size = micrometres(abs(value), unit)  # NeXus counts a source's distance backwards
    return size and size / 1000


def energy(group: h5py.Group, name: str) -> float | None:
    """In keV."""
    value, unit = _quantity(group, name)
    value *= _KEV.get(unit.lower(), 0)
    return value if 0 < value < np.inf else None


def _quantity(group: h5py.Group, name: str) -> tuple[float, str]:
    found = group.get(name)
    if not isinstance(found, h5py.Dataset) or found.dtype.kind not in "uif" or not found.size:
        return 0, ""
    return float(found[(0,) * found.ndim]), _unit(found)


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
