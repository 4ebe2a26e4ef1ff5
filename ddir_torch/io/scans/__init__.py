"""One way to open a CT scan, whatever its format."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ddir_torch.io.scans import exchange, hdf5, matlab, nexus, stacks
from ddir_torch.io.scans.scan import Frames, Row, Scan

__all__ = ["SUFFIXES", "Row", "Scan", "holds_projections", "open_scan"]

SUFFIXES = (*stacks.SUFFIXES, ".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".mat")


def open_scan(
    path: Path,
    flats: Sequence[Path] = (),
    darks: Sequence[Path] = (),
    *,
    projections: bool | None = None,
    angles_for: Callable[[int], np.ndarray] | None = None,
) -> Scan:
    """Describe a file, or a folder of projections. `flats` and `darks` replace its own.

    `projections` says whether a stack's pages are those, or sinograms. `angles_for` gives the
    angles of so many views; the file's are then not read, so that they cannot be at fault.
    """
    fields = {
        name: _read_field(name, paths)
        for name, paths in (("flats", flats), ("darks", darks))
        if paths
    }
    if path.is_dir():
        scan = stacks.read_projections(stacks.files_in(path, without=[*flats, *darks]))
    elif path.suffix.lower() == ".mat":
        scan = matlab.read(path, angles_for)
    elif _is_hdf5(path):
        scan = _read_hdf5(path, with_angles=angles_for is None)
    else:
        scan = replace(stacks.read_sinograms(path), is_layout_assumed=projections is None)
        if projections is None and scan.views.rows > 1:  # a field is as large as a projection
            projections = any(field.rows == scan.views.count for field in fields.values())
        if projections:
            scan = stacks.read_projections([path])
    if scan.views.count < 2:
        raise ValueError(f"has {scan.views.count} projection(s), and a scan needs two or more")
    if scan.views.rows == 1:
        fields = {name: _as_one_row(frames) for name, frames in fields.items()}
    angles = angles_for(scan.views.count) if angles_for else scan.angles
    return replace(scan, angles=angles, **fields)  # type: ignore[arg-type]


def holds_projections(folder: Path, fields: Sequence[Path], projections: bool | None) -> bool:
    """Whether a folder's pictures are one scan: single pages that have the size of its `fields`."""
    if projections is False or not (projections or fields):
        return False
    try:
        first, _, *_ = stacks.files_in(folder, without=fields)
        page = stacks.read_projections([first]).views
        is_field = any(folder.samefile(path) for path in fields)
        size = page if projections else _read_field("flats", fields[:1])
    except (ValueError, OSError):
        return False  # each of its files then speaks for itself
    return not is_field and (page.count, page.rows) == (1, size.rows)


def _is_hdf5(path: Path) -> bool:
    return h5py.is_hdf5(path) or path.suffix.lower() in set(SUFFIXES) - set(stacks.SUFFIXES)


def _read_hdf5(path: Path, with_angles: bool) -> Scan:
    with hdf5.opened(path) as file:
        layout = exchange if isinstance(file.get("exchange"), h5py.Group) else nexus
        scan: Scan = layout.read(file, with_angles)
        return scan


def _read_field(name: str, paths: Sequence[Path]) -> Frames:
    """From pictures, a folder of them, or another scan's own fields."""
    try:
        if paths[0].is_dir():
            return stacks.read_projections(stacks.files_in(paths[0])).views
        if not _is_hdf5(paths[0]):
            return stacks.read_projections(paths).views
        scan = _read_hdf5(paths[0], with_angles=False)
    except ValueError as error:
        raise ValueError(f"--{name} {paths[0].name}: {error}") from error
    frames: Frames = getattr(scan, name) or scan.views
    return frames


def _as_one_row(frames: Frames) -> Frames:
    """Beside a lone sinogram, each row of a field's picture is a frame."""
    values = frames.read(list(range(frames.rows))).reshape(1, -1, frames.cells)
    return Frames(values.shape[1], 1, frames.cells, frames.dtype, lambda _: values)
