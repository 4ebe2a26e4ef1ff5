"""Nikon's scans: an .xtekct file beside numbered TIFFs.

Nikon publishes no specification. The signs are those of CIL's `NikonDataReader`.
"""

import math
import re
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from ddir_torch.io.scans import stacks
from ddir_torch.io.scans.fields import Fields
from ddir_torch.io.scans.scan import Frames, Scan, Setup
from ddir_torch.io.text.lines import read_lines
from ddir_torch.io.units import micrometres

# A view's number and its angle. Two tabs would stand around an empty angle.
_LISTED_ANGLE = re.compile(
    r"\s*(\d+)(?::\s*| *[\t; ] *)([-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?)(?:[\s;].*)?"
)


def read(path: Path, with_angles: bool) -> Scan:
    fields = Fields(path)
    name = fields.text("InputName") or fields.text("Name") or path.stem
    folder = path.parent / PureWindowsPath(fields.text("InputFolderName")).as_posix()
    prefix, count = name + fields.text("InputSeparator", "_"), fields.count("Projections")
    files = stacks.numbered_files(folder if folder.is_dir() else path.parent, prefix, count)
    scan = stacks.read_projections(files)
    views = scan.views
    stated = (
        fields.number("DetectorPixelsY", views.rows),
        fields.number("DetectorPixelsX", views.cells),
    )
    if stated != (views.rows, views.cells):
        raise ValueError(
            f"states a detector of {stated[0]:g}×{stated[1]:g}, but its projections are "
            f"{views.rows}×{views.cells}; if they were binned or cropped, correct DetectorPixelsX, "
            "DetectorPixelsY and their sizes"
        )
    angles, origin = _angles(path, name, fields, count) if with_angles else (None, "--angles")
    notes = [f"read a Nikon scan from {path.name}, with the angles from {origin}"]
    if any(fields.number(f"CoefX{power}", 0) for power in (2, 3, 4)):
        notes.append("left its preset against beam hardening unused; see --beam-hardening")
    if slant := fields.number("ObjectTilt", 0):
        notes.append(f"its axis leans by {slant:g}° along the beam, which is not modelled")
    flats = Frames.even(fields.positive("WhiteLevel"), views) if fields.text("WhiteLevel") else None
    return replace(
        scan, flats=flats, angles=angles, setup=_setup(fields, views), notes=tuple(notes)
    )


def _setup(fields: Fields, views: Frames) -> Setup:
    if (unit := micrometres(1, fields.text("Units") or "mm")) is None:
        raise ValueError(f"states Units={fields.text('Units')}, which is no known length")
    source, detector = fields.distances("SrcToObject", "SrcToDetector")
    cell = fields.positive("DetectorPixelSizeX")
    if not math.isclose(height := fields.positive("DetectorPixelSizeY", cell), cell, rel_tol=1e-3):
        raise ValueError(f"has cells of {cell:g} by {height:g}, and only square ones are modelled")
    # Older files place the axis on the detector's two ends, and newer ones at the sample.
    top, bottom = (fields.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    shift = fields.number("ObjectOffsetX", 0) * (1 + detector / source) or (top + bottom) / 2
    tilt = fields.number("ObjectRoll", 0) or math.degrees(
        math.atan2(bottom - top, views.rows * cell)
    )
    return Setup(
        cell_size=cell * unit / 1000,
        source_distance=source * unit / 1000,
        detector_distance=detector * unit / 1000,
        center=(views.cells - 1) / 2 + (shift - fields.number("DetectorOffsetX", 0)) / cell,
        tilt=tilt,
        orbit_row=(views.rows - 1) / 2 + fields.number("DetectorOffsetY", 0) / cell,
        is_cone=True,
    )


def _angles(path: Path, name: str, fields: Fields, count: int) -> tuple[np.ndarray, str]:
    """Nikon's stage turns against ours."""
    beside = {file.name.casefold(): file for file in path.parent.iterdir()}
    names = f"{name}.ang", f"{name}_ctdata.txt", "_ctdata.txt"
    listed = next(filter(None, (beside.get(name.casefold()) for name in names)), None)
    if listed is None:
        steps = fields.number("AngularStep") * np.arange(count)
        return -(fields.number("InitialAngle", 0) + steps), "its AngularStep"
    angle_of: dict[int, float] = {}
    for _, text in read_lines(listed):
        if row := _LISTED_ANGLE.fullmatch(text):
            angle_of[int(row[1])] = float(row[2].replace(",", "."))
        elif "angle" in text.lower():  # the table's heading; the numbers above it are counts
            angle_of.clear()
    if not count <= len(angle_of) <= count + 1:
        raise ValueError(
            f"has {count} projections, but {listed.name} lists {len(angle_of)} angles; correct "
            "it, or give --angles"
        )
    angles = [angle_of[number] for number in sorted(angle_of)[:count]]
    return -np.unwrap(angles, period=360), listed.name
