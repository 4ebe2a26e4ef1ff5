"""Raw tomography scans in the Data Exchange layout of HDF5."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ddir_torch.io.images import decoding

SUFFIXES = (".h5", ".hdf5", ".hdf")
_FRAMES = {"data": "projections", "data_white": "flat fields", "data_dark": "dark fields"}
# Scans are usually compressed a projection at a time, so each read decodes the whole file.
_BYTES_PER_READ = 2**27


@dataclass(frozen=True)
class ScanHeader:
    projections: int
    rows: int
    cells: int
    angles: np.ndarray | None  # degrees; None unless asked for


def read_header(path: Path, with_angles: bool) -> ScanHeader:
    with decoding(), h5py.File(path, "r") as file:
        projections, rows, cells = _Frames(file, "data").shape
        for name in ("data_white", "data_dark"):
            _, height, width = _Frames(file, name).shape
            if (height, width) != (rows, cells):
                raise ValueError(
                    f"/exchange/{name} has frames of {height}×{width} but /exchange/data has "
                    f"{rows}×{cells}"
                )
        return ScanHeader(projections, rows, cells, _angles(file) if with_angles else None)


def read_sinograms(path: Path, rows: Sequence[int]) -> Iterator[np.ndarray]:
    """Yield −log((data − dark) / (flat − dark)) for each of the rising detector rows.

    Each is (angles, cells), with NaN wherever the counts or the flat are not above the dark.
    """
    with decoding(), h5py.File(path, "r") as file:
        data, flats, darks = (_Frames(file, name) for name in _FRAMES)
        row_bytes = data.shape[0] * data.shape[2] * data.dataset.dtype.itemsize
        step = max(1, _BYTES_PER_READ // row_bytes)
        for start in range(0, len(rows), step):
            block = list(rows[start : start + step])
            for counts, flat, dark in zip(
                data.rows(block), flats.rows(block), darks.rows(block), strict=True
            ):
                offset = dark.mean(axis=0, dtype=np.float64)
                signal, beam = counts - offset, flat.mean(axis=0, dtype=np.float64) - offset
                with np.errstate(divide="ignore", invalid="ignore"):
                    sinogram = np.where((signal > 0) & (beam > 0), np.log(beam / signal), np.nan)
                yield sinogram.astype(np.float32)


class _Frames:
    """A dataset seen as (frames, rows, cells), whatever order its `axes` attribute gives."""

    def __init__(self, file: h5py.File, name: str) -> None:
        self.dataset = _field(file, name, _FRAMES[name])
        shape = self.dataset.shape
        if len(shape) not in ((3,) if name == "data" else (2, 3)) or 0 in shape:
            raise ValueError(f"/exchange/{name} has shape {shape}, not (frames, rows, cells)")
        axes = _text(self.dataset.attrs.get("axes", "theta:y:x")).split(":")
        if len(shape) == 2:
            axes = ["y", "x"]
        if len(axes) != len(shape) or not {"y", "x"} <= set(axes):
            raise ValueError(f"/exchange/{name} has axes {':'.join(axes)}, not theta, y and x")
        self.row_axis, self.cell_axis = axes.index("y"), axes.index("x")
        rows, cells = shape[self.row_axis], shape[self.cell_axis]
        self.shape = (self.dataset.size // (rows * cells), rows, cells)

    def rows(self, rows: list[int]) -> np.ndarray:
        """These rows of every frame, as (rows, frames, cells)."""
        adjacent = rows[-1] - rows[0] == len(rows) - 1  # a slice reads much faster than a list
        selection = slice(rows[0], rows[-1] + 1) if adjacent else rows
        block = self.dataset[(slice(None),) * self.row_axis + (selection,)]
        block = np.moveaxis(block, (self.row_axis, self.cell_axis), (0, -1))
        return block.reshape(len(rows), -1, self.shape[2])


def _angles(file: h5py.File) -> np.ndarray:
    theta = _field(file, "theta", "angles, which --angles can give instead")
    units = _text(theta.attrs.get("units", "degrees")).lower()
    angles = np.asarray(theta[()], dtype=np.float64).ravel()
    if not units.startswith(("deg", "rad")):
        raise ValueError(f"/exchange/theta is in {units!r}, not degrees or radians; use --angles")
    return np.degrees(angles) if units.startswith("rad") else angles


def _field(file: h5py.File, name: str, meaning: str) -> h5py.Dataset:
    dataset = file.get(f"exchange/{name}")
    if not isinstance(dataset, h5py.Dataset):
        group = file["exchange"] if isinstance(file.get("exchange"), h5py.Group) else file
        present = ", ".join(
            f"{key} {getattr(group.get(key), 'shape', '')}".strip() for key in group
        )
        raise ValueError(
            f"has no /exchange/{name} (the {meaning}); {group.name} holds {present or 'nothing'}"
        )
    return dataset


def _text(attribute: Any) -> str:
    value = np.ravel(attribute)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
