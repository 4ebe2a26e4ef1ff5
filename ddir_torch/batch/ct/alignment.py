"""A scan's angles, axis and orbit. An option goes before the data, and the data before the file."""

from contextlib import suppress

import numpy as np

from ddir_torch.batch.ct.angles import checked_angles
from ddir_torch.batch.ct.settings import Tomography
from ddir_torch.io.scans import Setup
from ddir_torch.preparation.beam import beam_of
from ddir_torch.preparation.projections import from_binned, to_binned
from ddir_torch.preparation.survey import Survey
from ddir_torch.preparation.tilt import Tilt
from ddir_torch.preparation.turn import find_turn

_THUMBNAIL_CELLS = 48
_NEARLY_HALF_A_TURN = 174
_CONTRADICTED = 0.75  # cells; the axis of a measured scan is found to about half of one


class Alignment:
    """Places are in binned cells and rows. `center` is the axis in the middle row."""

    def __init__(
        self, survey: Survey, asked: Tomography, setup: Setup, stored_rows: int, notes: list[str]
    ) -> None:
        self._asked, self._setup, self._notes = asked, setup, notes
        self._reach, self.survey = beam_of(setup).reach, survey
        self.row_binning = min(asked.bin, stored_rows)
        self.doubts: list[str] = []
        stated = self._angles()
        self.angles, self._planes = survey.oriented(stated, self._reach)
        if self.angles is not stated:
            notes.append("negated the angles, as the fan's opposite rays match only that way")
        self.tilt = self._tilt()
        self.survey = survey.under(self.tilt)
        self.orbit_row = self._orbit_row() if setup.is_cone else None
        self.center = self._center()
        views = survey.scan.views
        room = min(self.center, views.cells - 1 - self.center) + 0.5
        if abs(self.tilt.shift((views.rows - 1) / 2)) > room:
            raise ValueError(
                f"at a tilt of {self.tilt.degrees:.3g}° its axis leaves the detector; see --tilt"
            )

    @property
    def record(self) -> dict[str, float]:
        """As the options take them."""
        given = self._asked.center
        found = {
            "center": round(from_binned(self.center, self._asked.bin), 2)
            if given is None
            else given
        }
        if self.tilt.slope:
            found["tilt"] = round(self.tilt.degrees, 4)
        if self.orbit_row is not None:
            found["orbit_row"] = round(from_binned(self.orbit_row, self.row_binning), 2)
        return found

    def _angles(self) -> np.ndarray:
        angles = self.survey.scan.angles
        if angles is None:
            try:
                angles, is_end_sure = find_turn(self.survey.mean, self._reach)
            except ValueError as error:
                raise ValueError(f"{error}; give the angles with --angles") from error
            stop = 360 if angles[-1] > 180 else 180
            unsure = "" if is_end_sure else f", but is unsure whether the last is at {stop}°"
            self._notes.append(
                f"took it for {'a full' if stop == 360 else 'half a'} turn: {len(angles)} even "
                f"steps from 0° {'through' if angles[-1] == stop else 'up to'} {stop}°{unsure}; "
                "see --angles"
            )
        return checked_angles(angles)

    def _tilt(self) -> Tilt:
        given, planes = self._asked.tilt, self._planes
        tilt = None
        if given is None:
            tilt = self.survey.find_tilt(self.angles, self._reach, planes.slope if planes else None)
        if tilt is None:
            degrees = (self._setup.tilt or 0) if given is None else given
            tilt = self.survey.tilt_of(degrees, self.angles, self._reach)
        if tilt.slope and given is None:
            moved = abs(tilt.shift(self.survey.scan.views.rows - 1)) * self._asked.bin
            self._notes.append(
                f"the axis is tilted by {tilt.degrees:.3g}°, which is {moved:.2f} cells from the "
                "first row to the last; see --tilt"
            )
        return tilt

    def _center(self) -> float:
        given, stated, factor = self._asked.center, self._setup.center, self._asked.bin
        covers_half_a_turn = np.ptp(self.angles) * (1 + 1 / len(self.angles)) >= _NEARLY_HALF_A_TURN
        if given is not None:
            with suppress(ValueError):
                found = from_binned(
                    self.survey.find_center(self.angles, self._reach, self.orbit_row), factor
                )
                if covers_half_a_turn and abs(found - given) > _CONTRADICTED * factor:
                    self.doubts.append(
                        f"the data shows the rotation axis at cell {found:.2f}, not at {given:g}; "
                        "correct --center, or leave it out"
                    )
            return to_binned(given, factor)
        try:
            center = round(
                from_binned(
                    self.survey.find_center(self.angles, self._reach, self.orbit_row), factor
                ),
                2,
            )
        except ValueError as error:
            cells = self.survey.scan.views.cells
            if stated is not None:
                self.doubts.append(
                    f"the data shows no rotation axis, so the file's, cell {stated:.2f}, was "
                    "taken unchecked; see --center"
                )
                return to_binned(stated, factor)
            if cells >= _THUMBNAIL_CELLS or np.ptp(self.angles) < _NEARLY_HALF_A_TURN:
                raise ValueError(f"{error}; give the axis with --center") from error
            self.doubts.append(
                f"{cells} cells are too few to show the rotation axis, so it was put in their "
                "middle; give it with --center"
            )
            return (cells - 1) / 2
        self._notes.append(f"found the rotation axis at cell {center:.2f}")
        return to_binned(center, factor)

    def _orbit_row(self) -> float:
        given, stated, factor = self._asked.orbit_row, self._setup.orbit_row, self.row_binning
        if given is not None:
            return to_binned(given, factor)
        middle = (self.survey.scan.views.rows - 1) / 2
        expected = middle if stated is None else to_binned(stated, factor)
        if self._planes is None:
            where = (
                "middle" if abs(expected - middle) < 1 else f"row {stated:g}, as the file states"
            )
            self._notes.append(
                f"the data does not show the orbit's plane, so it was put in the detector's "
                f"{where}; see --orbit-row"
            )
            return expected
        if not (row := self._planes.orbit_row).differs_from(expected):
            return expected
        self._notes.append(f"found the orbit's plane in row {from_binned(row.value, factor):.2f}")
        return row.value
