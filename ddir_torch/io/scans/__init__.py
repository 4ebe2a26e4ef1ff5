"""One way to open a CT scan, whatever its format."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ddir_torch.io import MAX_PIXELS
from ddir_torch.io.scans import exchange, hdf5, laboratory, matlab, nexus, stacks
from ddir_torch.io.scans.scan import Frames, Row, Scan, Setup

__all__ = ["SUFFIXES", "Frames", "Row", "Scan", "Setup", "holds_projections", "open_scan"]

SUFFIXES = (*stacks.SUFFIXES, ".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".mat")


def open_scan(
    path: Path,
    flats: Sequence[Path] = (),
    darks: Sequence[Path] = (),
    *,
    projections: bool | None = None,
    angles_for: Callable[[int], np.ndarray] | None = None,
    has_distances: bool = False,
    max_pixels: int = MAX_PIXELS,
) -> Scan:
    """Describe a file, or a folder of projections. `flats` and `darks` replace its own.

    `projections` says whether a stack's pages are those, or sinograms. `angles_for` gives the
    angles of so many views; the file's are then not read, so that they cannot be at fault.
    With `has_distances`, the caller makes up for a geometry file that cannot be read.
    """
    fields = {
        name: _read_field(name, paths, max_pixels)
        for name, paths in (("flats", flats), ("darks", darks))
        if paths
    }
    laboratory.check_known(path)
    stated = laboratory.geometry_files(path) if path.is_dir() else [path]
    if stated and laboratory.is_readable(stated[0]):
        scan = laboratory.read(stated, with_angles=angles_for is None)
    elif path.is_dir():
        if stated and not has_distances:
            laboratory.check_known(stated[0])
        scan = stacks.read_folder(path, without=[*flats, *darks])
    elif path.suffix.lower() == ".mat":
        scan = matlab.read(path, angles_for)
    elif _is_hdf5(path):
        scan = _read_hdf5(path, angles_for is None, max_pixels)
    else:
        scan = replace(stacks.read_sinograms(path), is_layout_assumed=projections is None)
        if projections is None and scan.views.rows > 1:  # a field is as large as a projection
            projections = any(field.rows == scan.views.count for field in fields.values())
        if projections:
            scan = stacks.read_projections([path])
    if scan.views.count < 2:
        raise ValueError(f"has {scan.views.count} projection(s), and a scan needs two or more")
    for frames in filter(None, (scan.views, scan.flats, scan.darks, *fields.values())):
        frames.check_size(max_pixels)
    if scan.views.rows == 1:
        fields = {name: _as_one_row(frames) for name, frames in fields.items()}
    angles = angles_for(scan.views.count) if angles_for else scan.angles
    return replace(scan, angles=angles, **fields)  # type: ignore[arg-type]


def holds_projections(folder: Path, fields: Sequence[Path], projections: bool | None) -> bool:
    """Whether a folder's pictures are one scan.

    They are if they lie beside a geometry file, or are single pages of the size of its `fields`.
    """
    if projections is False:
        return False
    if laboratory.geometry_files(folder):
        return True
    if not (projections or fields):
        return False
    try:
        files = stacks.files_in(folder, without=fields)
        page = stacks.read_projections([files[len(files) // 2]]).views
        is_field = any(folder.samefile(path) for path in fields)
        size = page if projections else _read_field("flats", fields[:1])
    except (ValueError, OSError):
        return False  # each of its files then speaks for itself
    return len(files) > 1 and not is_field and (page.count, page.rows) == (1, size.rows)


def _is_hdf5(path: Path) -> bool:
    return h5py.is_hdf5(path) or path.suffix.lower() in set(SUFFIXES) - set(stacks.SUFFIXES)


def _read_hdf5(path: Path, with_angles: bool, max_pixels: int) -> Scan:
    with hdf5.opened(path) as file:
        layout = exchange if isinstance(file.get("exchange"), h5py.Group) else nexus
        scan: Scan = layout.read(file, with_angles, max_pixels)
        return scan


def _read_field(name: str, paths: Sequence[Path], max_pixels: int = MAX_PIXELS) -> Frames:
    """From pictures, a folder of them, or another scan's own fields."""
    try:
        if paths[0].is_dir():
            return stacks.read_projections(stacks.files_in(paths[0])).views
        if not _is_hdf5(paths[0]):
            return stacks.read_projections(paths).views
        scan = _read_hdf5(paths[0], False, max_pixels)
    except ValueError as error:
        raise ValueError(f"--{name} {paths[0].name}: {error}") from error
    frames: Frames = getattr(scan, name) or scan.views
    return frames


def _as_one_row(frames: Frames) -> Frames:
    """Beside a lone sinogram, each row of a field's picture is a frame."""
    values = frames.read(range(frames.rows), range(frames.count))
    return Frames.of(values.reshape(1, -1, frames.cells))
