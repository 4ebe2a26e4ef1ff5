"""The operator for a scan, and for each slice or slab of it."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch

import ddir_torch as ddir
from ddir_torch.batch.ct.settings import Tomography
from ddir_torch.batch.ct.sinograms import Sinograms
from ddir_torch.io.limits import Cost, check_size
from ddir_torch.operators.field_of_view import fit_field, reaches_end_rows
from ddir_torch.operators.redundancy import covered_arc

_LIMITED_ANGLE_DEG = 160
_AXIS_STEP = 0.05  # cells; slices whose axes are closer than this share a batch


@dataclass(frozen=True)
class Part:
    """A slice or a slab. Equal ones can share a batch, also between scans."""

    identity: tuple[Any, ...]
    operator: Any = field(compare=False)
    rows: range = field(compare=False)  # of the detector


class Geometry:
    """`record` is what the report says of it. What is remarkable goes to the scan's notes."""

    def __init__(self, scan: Sinograms, asked: Tomography, max_pixels: int) -> None:
        self._found = found = scan.alignment
        self._rows, cells = scan.scan.views.rows, scan.scan.views.cells
        self._angles = angles = found.angles[:: asked.every]
        check_size("a slice", [asked.size or 0] * 2, max_pixels, Cost.SOLVED)
        mean = torch.from_numpy(found.survey.mean[:: asked.every])
        self.size, self._options = fit_field(mean, angles, found.center, asked.size, *scan.beam)
        self.cone = None if found.orbit_row is None else self._cone(found.orbit_row)
        operator = self.cone or self.slice(self._rows // 2).operator
        check_size("a slice", operator.scene_shape[-2:], max_pixels, Cost.SOLVED)

        radius = operator.sample_radius
        # FDK's corners are to be the whole cone's. The solver needs only rays through the sample.
        self._radius = None if asked.fbp else radius or self.size / 2
        self.record: dict[str, Any] = found.record | {"angles": len(angles), "cells": cells}
        self.record |= {"size": self.size, "sample_radius": radius}
        if not self.cone:
            self.record["projector"] = operator.projector
        if scan.beam.source_distance is not None:
            self.record |= scan.beam._asdict()
        if asked.size is None and self.size > cells:
            scan.notes.append(f"a half acquisition, whose field of view is {self.size} pixels wide")
        if radius is not None:
            scan.notes.append("the sample is wider than the slice, so it is solved on a larger one")
        if (arc := math.degrees(covered_arc(operator.angles_deg.deg2rad()))) < _LIMITED_ANGLE_DEG:
            scan.notes.append(
                f"its views cover only {arc:.0f}°, so edges that no ray runs along are guessed"
            )

    def slice(self, row: int) -> Part:
        tilt = self._found.tilt
        shift = _AXIS_STEP * round(tilt.shift(row - (self._rows - 1) / 2) / _AXIS_STEP)
        options = self._options | {
            "center": self._found.center + shift,
            "spacing": self._options["spacing"] * tilt.spacing,
        }
        operator = ddir.Radon(self.size, self._angles, projector="fastest", **options)
        identity = self.size, self._angles.tobytes(), *options.items()
        return Part(identity, operator, range(row, row + 1))

    def slab(self, start: int, stop: int) -> Part:
        assert self.cone
        operator, rows = self.cone.slab(start, stop, self._radius)
        return Part((self.cone, start, stop), operator, range(self._rows)[rows])

    def _cone(self, orbit_row: float) -> ddir.ConeBeam:
        found = self._found
        center = found.center + found.tilt.slope * (orbit_row - (self._rows - 1) / 2)
        options: dict[str, Any] = self._options | {"center": center}
        return ddir.ConeBeam(
            (self._rows, self.size, self.size),
            self._angles,
            rows=self._rows,
            center_row=orbit_row,
            center_slice=orbit_row,
            roll_deg=found.tilt.degrees,
            tall=reaches_end_rows(torch.from_numpy(found.survey.with_end_rows())),
            **options,
        )
