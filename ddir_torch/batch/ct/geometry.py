"""The operator for a scan, and the part of its image that is wanted."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import ddir_torch as ddir
from ddir_torch.batch.ct.settings import Tomography
from ddir_torch.batch.ct.sinograms import Sinograms
from ddir_torch.operators.redundancy import covered_arc

_LIMITED_ANGLE_DEG = 160


@dataclass(frozen=True)
class Geometry:
    """Scans of equal geometry can share a batch.

    rows: the detector's rows that a cone's volume is made from.
    kept: indexes the first axis of an image: all of a slice, or the slices asked of a volume.
    record: what the report says of it.
    """

    angles: tuple[float, ...]
    rows: range
    kept: slice
    record: dict[str, Any]
    doubts: list[str]
    operator: Any = field(compare=False)


def geometry_of(scan: Sinograms, asked: Tomography, slices: range) -> Geometry:
    """It adds what is remarkable to the scan's notes."""
    angles, views = scan.angles[:: asked.every], scan.scan.views
    options = {"center": scan.center, "size": asked.size, **scan.beam._asdict()}
    record: dict[str, Any] = {"center": scan.center, "angles": len(angles), "cells": views.cells}
    operator: Any
    if asked.cone:
        rows = _rows_that_see(slices, views.rows, views.cells / (scan.beam.reach or math.inf))
        # Its ends tell how tall the sample is, and the rest how wide.
        ends = [sinogram.values for sinogram in scan.read(sorted({rows[0], rows[-1]}))]
        stand_in = np.repeat(scan.survey.mean(0)[None, :: asked.every], len(rows), 0)
        stand_in[0], stand_in[-1] = ends[0], ends[-1]
        middle = (views.rows - 1) / 2 - rows.start
        operator = ddir.ConeBeam.for_scan(stand_in, angles, center_row=middle, **options)
        kept = slice(slices.start - rows.start, slices.stop - rows.start)
        record["rows"] = [rows.start, rows.stop]
    else:
        operator = ddir.Radon.for_scan(scan.survey[:, :: asked.every], angles, **options)
        rows, kept = range(0), slice(None)
    size = operator.shape[-1]
    record |= {"size": size, "sample_radius": operator.sample_radius}
    if scan.beam.source_distance is not None:
        record |= scan.beam._asdict()
    if asked.size is None and size > views.cells:
        scan.notes.append(f"a half acquisition, whose field of view is {size} pixels wide")
    if operator.sample_radius is not None:
        scan.notes.append("the sample is wider than the slice, so it is solved on a larger one")
    if (arc := math.degrees(covered_arc(operator.angles_deg.deg2rad()))) < _LIMITED_ANGLE_DEG:
        scan.notes.append(
            f"its views cover only {arc:.0f}°, so edges that no ray runs along are guessed"
        )
    return Geometry(tuple(angles), rows, kept, record, scan.doubts, operator)


def _rows_that_see(slices: range, count: int, fan: float) -> range:
    """`fan` is the detector's width over its distance from the source."""
    middle, depth = (count - 1) / 2, min(fan / 2, 0.9)
    heights = [
        middle + (end - middle) / (1 + side * depth)
        for end in (slices.start - 2, slices.stop + 1)
        for side in (-1, 1)
    ]
    return range(max(0, math.floor(min(heights))), min(count, math.ceil(max(heights)) + 1))
