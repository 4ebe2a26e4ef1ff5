"""A scan's sinograms: what its values are, and the corrections that make them line integrals."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ddir_torch.batch.ct.alignment import Alignment
from ddir_torch.batch.ct.angles import check_angle_count, checked_angles
from ddir_torch.batch.ct.settings import Tomography
from ddir_torch.io.scans import Scan, Setup, open_scan
from ddir_torch.preparation import hardening, paganin, sinograms
from ddir_torch.preparation.beam import beam_of, completed
from ddir_torch.preparation.projections import binned, levelled, with_views
from ddir_torch.preparation.sinograms import Sinogram
from ddir_torch.preparation.survey import Survey, spread_rows

_CLEAR_CUPPING = 0.05
_SLICES_FOR_HARDENING = 3


class Sinograms:
    """`survey` holds a few slices, and `notes` all that was found out from them."""

    def __init__(
        self,
        path: Path,
        asked: Tomography,
        angles_for: Callable[[int], np.ndarray] | None,
        max_pixels: int,
    ) -> None:
        self._asked = asked
        stored = open_scan(
            path,
            asked.field_paths("flats"),
            asked.field_paths("darks"),
            projections=asked.projections,
            angles_for=angles_for,
            has_distances=asked.source_distance is not None,
            max_pixels=max_pixels,
        )
        self._check(stored)
        self.notes = list(stored.notes)
        self.scan = scan = binned(stored, asked.bin)
        self.setup = self._setup(stored.setup)
        self.beam = beam_of(self.setup)
        self.holds_counts = self._holds_counts(stored)
        self.record: dict[str, object] = {"bin": asked.bin} if asked.bin > 1 else {}

        surveyed = scan
        if asked.delta_beta:
            length = self._paganin_length(asked.delta_beta)
            surveyed = paganin.retrieved(scan, length, self.holds_counts, is_rough=True)
            scan = paganin.retrieved(scan, length, self.holds_counts)
        survey = Survey.of(surveyed, self.holds_counts, asked.squared)
        if scan.is_layout_assumed:
            sinograms.check_layout(survey.values)
        self.alignment = found = Alignment(survey, asked, self.setup, stored.views.rows, self.notes)
        if found.tilt.is_turned and not self.setup.is_cone:
            scan = levelled(scan, found.center, found.tilt.slope)
        self._corrected = with_views(scan, range(0, scan.views.count, asked.every))
        self._coefficients = asked.hardening_coefficients()
        if not (self._coefficients or asked.squared):
            self._fit_hardening()
        if self._coefficients:
            self.record["beam_hardening"] = list(self._coefficients)

    def read(self, rows: Sequence[int], most_bytes: float = np.inf) -> Iterator[Sinogram]:
        """Those of the rising detector rows, with the projections that were asked for."""
        for row in self._corrected.read(rows, most_bytes):
            found = sinograms.of_row(row, self.holds_counts)
            yield hardening.linearised(found, self._coefficients) if self._coefficients else found

    def _fit_hardening(self) -> None:
        found = self.alignment
        rows = found.survey.fullest(_SLICES_FOR_HARDENING, found.orbit_row)
        fit = hardening.find_hardening(rows, found.angles, found.center, self.beam)
        if self._asked.beam_hardening is None:
            if fit and fit.cupping > _CLEAR_CUPPING:
                self.notes.append(
                    f"shows a cupping of {fit.cupping:.0%}, as beam hardening makes; "
                    "--beam-hardening auto corrects it"
                )
        elif fit is None:
            self.alignment.doubts.append(
                "beam hardening was not corrected: that takes a sample within the view and mostly "
                "of one material; give --beam-hardening the coefficients of such a scan"
            )
        else:
            self._coefficients = fit.coefficients
            listed = ",".join(f"{c:g}" for c in fit.coefficients)
            self.notes.append(
                f"corrected a cupping of {fit.cupping:.0%} with --beam-hardening {listed}"
                if fit.cupping
                else "found no beam hardening"
            )

    def _check(self, scan: Scan) -> None:
        asked, views = self._asked, scan.views
        if scan.angles is not None:
            check_angle_count(
                len(checked_angles(scan.angles)), views.rows, views.count, views.cells
            )
        if asked.center is not None and not 0 <= asked.center <= views.cells - 1:
            raise ValueError(
                f"the axis at cell {asked.center:g} is outside the detector, whose cells run from "
                f"0 to {views.cells - 1}; correct --center, or leave it out"
            )
        if asked.every >= views.count:
            raise ValueError(f"--every {asked.every} leaves one of its {views.count} projections")
        if 2 * asked.bin > views.cells > 1:
            raise ValueError(f"--bin {asked.bin} leaves fewer than two of its {views.cells} cells")
        if scan.flats and (asked.squared or asked.counts is False):
            flag = "--squared" if asked.squared else "--line-integrals"
            raise ValueError(f"holds counts and flat fields, so leave out {flag}")

    def _setup(self, stated: Setup) -> Setup:
        asked, views = self._asked, self.scan.views
        given = Setup(
            cell_size=asked.cell_size,
            source_distance=asked.source_distance,
            detector_distance=asked.detector_distance,
            propagation_distance=asked.propagation_distance,
            energy=asked.energy,
            is_cone=asked.cone,
        )
        setup = completed(
            stated._replace(is_cone=stated.is_cone and views.rows > 1),
            given,
            views.cells,
            asked.bin,
        )
        if asked.cone and (asked.source_distance or stated.source_distance) is None:
            raise ValueError("--cone needs --source-distance, --detector-distance and --cell-size")
        if asked.orbit_row is not None and not setup.is_cone:
            raise ValueError("--orbit-row belongs to a cone beam; add --cone and its distances")
        if asked.units == "mm" and setup.pixel_size is None:
            raise ValueError("states no pixel size, so --units mm needs --cell-size")
        if setup.source_distance is not None:
            self.notes.append(
                f"a {'cone' if setup.is_cone else 'fan'} beam: the source is "
                f"{setup.source_distance:g} from the axis and the detector "
                f"{setup.detector_distance:g}, with cells of {beam_of(setup).cell_size:g}"
            )
        return setup

    def _holds_counts(self, scan: Scan) -> bool:
        asked = self._asked
        if scan.flats:
            return True
        is_counts = False if asked.squared else True if scan.darks else asked.counts
        is_counts = scan.holds_counts if is_counts is None else is_counts
        if is_counts is False:
            return False
        rows = [row.views for row in scan.read(spread_rows(scan.views.rows))]
        if is_counts or sinograms.are_counts(rows):
            self.notes.append(
                "took the values for counts, and their brightest level, "
                f"{sinograms.open_beam(rows[len(rows) // 2]):.5g}, for the open beam; see --flats"
            )
            return True
        return False

    def _paganin_length(self, delta_beta: float) -> float:
        energy, distance, pixel = needed = (
            self.setup.energy,
            self.setup.propagation_distance,
            self.setup.pixel_size,
        )
        if not (energy and distance and pixel):
            flags = "--energy", "--propagation-distance", "--cell-size"
            missing = [flag for flag, value in zip(flags, needed, strict=True) if not value]
            raise ValueError(
                f"does not state all that Paganin's filter needs; add {' and '.join(missing)}"
            )
        length = paganin.filter_length(delta_beta, energy, distance, pixel)
        if length > self.scan.views.cells:
            raise ValueError(
                f"Paganin's filter would be {length:.3g} pixels long, wider than the detector; "
                "give --energy in keV, and --propagation-distance and --cell-size in millimetres"
            )
        self.record["paganin"] = {
            "delta_beta": delta_beta,
            "energy_kev": energy,
            "distance_mm": distance,
            "length_pixels": length,
        }
        self.notes.append(
            f"Paganin's filter is {length:.3g} pixels long, for {energy:g} keV, {distance:.4g} mm "
            f"and pixels of {pixel:.4g} mm"
        )
        return length
