"""Bruker's SkyScan scans: a .log file beside numbered TIFFs.

Bruker publishes no specification. The fields are those of TIGRE's `BrukerDataLoader`.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ddir_torch.io.scans import stacks
from ddir_torch.io.scans.fields import Fields
from ddir_torch.io.scans.scan import Scan, Setup

_SOURCE = "Object to Source (mm)"


def is_log(path: Path) -> bool:
    try:
        return bool(Fields(path).text(_SOURCE))
    except (ValueError, OSError):
        return False


def read(path: Path, with_angles: bool) -> Scan:
    fields = Fields(path)
    if (path_name := fields.text("Scanning Trajectory") or "ROUND").upper() != "ROUND":
        raise ValueError(f"has a {path_name.lower()} trajectory, and only a circle is modelled")
    if fields.number("Number Of Horizontal Offset Positions", 1) > 1:
        raise ValueError("was taken with the camera in several places, which is not modelled")
    prefix, count = fields.text("Filename Prefix") or path.stem, fields.count("Number Of Files")
    files = _projections(path.parent, prefix, count)
    scan = stacks.read_projections(files)
    source, detector = fields.distances(_SOURCE, "Camera to Source (mm)")
    setup = Setup(
        pixel_size=fields.positive("Image Pixel Size (um)") / 1000,
        source_distance=source,
        detector_distance=detector,
        orbit_row=fields.number("Optical Axis (line)", (scan.views.rows - 1) / 2),
        is_cone=True,
    )
    angles = fields.number("Rotation Step (deg)") * np.arange(len(files)) if with_angles else None
    note = f"read a Bruker scan from {path.name}"
    return replace(scan, angles=angles, setup=setup, notes=(note,), holds_counts=True)


def _projections(folder: Path, prefix: str, count: int) -> list[Path]:
    try:
        return stacks.numbered_files(folder, prefix, count)
    except ValueError as error:
        try:  # some models count a file that is no view
            return stacks.numbered_files(folder, prefix, max(count - 1, 1))
        except ValueError:
            raise error from None
