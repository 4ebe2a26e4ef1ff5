"""A scan's sinograms, and what is found out from a few of them: values, angles and axis."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ddir_torch.batch.ct.angles import check_angle_count, checked_angles
from ddir_torch.batch.ct.settings import Tomography
from ddir_torch.io import images
from ddir_torch.io.scans import Row, open_scan
from ddir_torch.preparation import sinograms
from ddir_torch.preparation.rotation_axis import find_rotation_axis
from ddir_torch.preparation.sinograms import Sinogram
from ddir_torch.preparation.turn import find_angles, turns_backwards

_SLICES_SURVEYED = 8
_THUMBNAIL_CELLS = 48
_MICROMETRES_PER_MILLIMETRE = 1000


class Beam(NamedTuple):
    """As `Radon.for_scan` takes it. For parallel rays, `source_distance` is None."""

    source_distance: float | None
    detector_distance: float
    cell_size: float

    @property
    def reach(self) -> float | None:
        """From the source to the detector, in cells."""
        if self.source_distance is None:
            return None
        return (self.source_distance + self.detector_distance) / self.cell_size

    @property
    def magnification(self) -> float:
        return 1 + self.detector_distance / (self.source_distance or 1)


class Sinograms:
    """`survey` holds the line integrals of a few slices, and `notes` all that was found out."""

    def __init__(
        self,
        path: Path,
        asked: Tomography,
        angles_for: Callable[[int], np.ndarray] | None,
        max_pixels: int,
    ) -> None:
        self._asked = asked
        self.scan = scan = open_scan(
            path,
            asked.field_paths("flats"),
            asked.field_paths("darks"),
            projections=asked.projections,
            angles_for=angles_for,
        )
        views, self.notes = scan.views, list(scan.notes)
        self.doubts: list[str] = []
        images.check_pixel_limit(views.count, views.cells, max_pixels)
        angles = None if scan.angles is None else checked_angles(scan.angles)
        if angles is not None:
            check_angle_count(len(angles), views.rows, views.count, views.cells)
        self._check_options()
        self.beam, self.pixel_size = self._beam()

        spread = (np.arange(_SLICES_SURVEYED) + 0.5) * views.rows / _SLICES_SURVEYED
        rows = list(scan.read(sorted({int(row) for row in spread})))
        self.holds_counts = self._holds_counts(rows)
        self.survey = self._survey(rows)
        self.angles = self._find_angles() if angles is None else angles
        if self.beam.reach and turns_backwards(self.survey.mean(0), self.angles, self.beam.reach):
            self.angles = -self.angles
            self.notes.append("negated the angles, as the fan's opposite rays match only that way")
        self.center = self._find_center() if asked.center is None else asked.center

    def read(self, rows: Sequence[int]) -> Iterator[Sinogram]:
        """Those of the rising detector rows, with the projections that were asked for."""
        for row in self.scan.read(rows):
            parts = self._prepared(row)
            yield Sinogram._make(p if p is None else p[:: self._asked.every] for p in parts)

    def _check_options(self) -> None:
        asked, views = self._asked, self.scan.views
        if asked.center is not None and not 0 <= asked.center <= views.cells - 1:
            raise ValueError(
                f"the axis at cell {asked.center:g} is outside the detector, whose cells run from "
                f"0 to {views.cells - 1}; correct --center, or leave it out"
            )
        if asked.every >= views.count:
            raise ValueError(f"--every {asked.every} leaves one of its {views.count} projections")
        if self.scan.flats and (asked.squared or asked.counts is False):
            flag = "--squared" if asked.squared else "--line-integrals"
            raise ValueError(f"holds counts and flat fields, so leave out {flag}")

    def _beam(self) -> tuple[Beam, float | None]:
        """With the size of a pixel in micrometres. Options go before what the file states."""
        asked, scan = self._asked, self.scan
        cell, source, detector = (
            given if given is not None or stated is None else stated / _MICROMETRES_PER_MILLIMETRE
            for given, stated in (
                (asked.cell_size, scan.cell_size),
                (asked.source_distance, scan.source_distance),
                (asked.detector_distance, scan.detector_distance),
            )
        )
        if asked.cone and source is None:
            raise ValueError("--cone needs --source-distance, --detector-distance and --cell-size")
        beam = Beam(source, detector or 0.0, cell or 1.0)
        if source is not None:
            self.notes.append(
                f"a {'cone' if asked.cone else 'fan'} beam: the source is {source:g} from the axis "
                f"and the detector {detector:g}, with cells of {beam.cell_size:g}"
            )
        return beam, cell and cell * _MICROMETRES_PER_MILLIMETRE / beam.magnification

    def _holds_counts(self, rows: list[Row]) -> bool:
        asked, scan = self._asked, self.scan
        if scan.flats:
            return True
        is_counts = False if asked.squared else True if scan.darks else asked.counts
        if is_counts is None:
            values = np.array([sinograms.from_line_integrals(row.views).values for row in rows])
            are_whole = bool(values.any() and (values == values.round()).all())
            is_counts = sinograms.holds_counts(values.mean(0), are_whole)
        if is_counts is None:
            sinograms.check_not_transposed(values.mean(0))
            raise ValueError(
                "shows no air beside the sample that would tell counts from line integrals; add "
                "--flats, --counts or --line-integrals"
            )
        if is_counts:
            level = sinograms.open_beam(rows[len(rows) // 2].views)
            self.notes.append(
                f"took the values for counts, and their brightest level, {level:.5g}, for the open "
                "beam; see --flats"
            )
        return is_counts

    def _prepared(self, row: Row) -> Sinogram:
        if not self.holds_counts:
            return sinograms.from_line_integrals(row.views)
        dark = 0.0 if row.darks is None else row.darks.mean(0, np.float64)
        if row.flats is None:
            return sinograms.from_counts(
                row.views, dark + sinograms.open_beam(row.views - dark), dark
            )
        return sinograms.from_counts(row.views, row.flats.mean(0, np.float64), dark)

    def _survey(self, rows: list[Row]) -> np.ndarray:
        usable = [found.values for found in map(self._prepared, rows) if found.valid.any()]
        if not usable:
            raise ValueError("has no usable sample; are its flat and dark fields swapped?")
        survey = np.sqrt(np.clip(usable, 0, None)) if self._asked.squared else np.array(usable)
        if self.scan.is_layout_assumed:
            sinograms.check_not_transposed(survey.sum(0))
            if sinograms.are_projections(survey):
                raise ValueError(
                    "has pages with equal sums, as projections have; add --projections or "
                    "--sinograms"
                )
        return survey

    def _find_angles(self) -> np.ndarray:
        try:
            angles = find_angles(self.survey.mean(0), self.beam.reach)
        except ValueError as error:
            raise ValueError(f"{error}; give the angles with --angles") from error
        stop = 360 if angles[-1] > 180 else 180
        self.notes.append(
            f"took it for {'a full' if stop == 360 else 'half a'} turn: {len(angles)} even steps "
            f"from 0° {'through' if angles[-1] == stop else 'up to'} {stop}°; see --angles"
        )
        return angles

    def _find_center(self) -> float:
        try:
            center = find_rotation_axis(self.survey.mean(0), self.angles, self.beam.reach)
        except ValueError as error:
            cells = self.scan.views.cells
            if cells >= _THUMBNAIL_CELLS or np.ptp(self.angles) < 174:
                raise ValueError(f"{error}; give the axis with --center") from error
            self.doubts.append(
                f"{cells} cells are too few to show the rotation axis, so it was put in their "
                "middle; give it with --center"
            )
            return (cells - 1) / 2
        self.notes.append(f"found the rotation axis at cell {center:.2f}")
        return round(center, 2)
