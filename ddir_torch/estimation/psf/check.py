"""Whether pictures bear out the PSF that they are said to have, and what to use if they do not."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.vectors import each
from .psf_evidence import is_turned, skewness
from .psf_refinement import has_room, refined
from .psf_search import best_psf, is_point_symmetric
from .reading import Reading, read_spectra
from .spectral_fit import evidence, fit_spectrum

# Evidence that chance does not give, picked on training photographs.
_PSF_EVIDENCE = 0.004
_POINTS_EVIDENCE = 0.006  # more for a scene of points, whose flat spectrum suggests a narrow PSF
_MIMICRY = 0.04  # what a false PSF can gain by mimicking the shape of JPEG's error
_ABSENCE_EVIDENCE = 0.01
_VISIBLE_FLOOR, _HIGH_FREQUENCY = 0.7, 2.6  # white noise's share of the power beyond that
_GROSS_ERROR = 0.25  # of the data's deviation; noise and compression stay below it
_LEAST_CHANGE = 0.08  # of the PSF's light; a search is no more exact than that

_RESHAPED = "the PSF's size or shape does not fit the data, so one that does was used; check it"
_TURNED = "the PSF fits the data only when turned by 180°, as it then was; check its convention"
_ABSENT = "the data shows no sign of this PSF: it may be sharp already, or have another blur"


class PsfFindings(NamedTuple):
    """What N pictures say of their PSFs.

    Attributes:
        psf: corrected, (N, C or 1, h, w); None if all stay as given.
        doubts: for each sentence that names a cause, the pictures (N,) that it concerns.
        error_std: as `model_error` gives it, for the corrected PSFs.
    """

    psf: Tensor | None
    doubts: dict[str, Tensor]
    error_std: Tensor


def model_error(data: Tensor, weights: Tensor | None, psfs: Tensor) -> Tensor:
    """The white noise (N,) that would do the harm of noise and model error together.

    It is 0 where the data demands no such term. The arguments are those of `check_psfs`.
    """
    return read_spectra(data, weights, psfs).std


@torch.no_grad()
def check_psfs(data: Tensor, weights: Tensor | None, psfs: Tensor) -> PsfFindings:
    """Holds PSFs (N or 1, C or 1, h, w) against photographs (N, C, H, W). One being learned stays.

    `weights` are relative inverse variances, 0 at each sample that is missing or clipped. The
    pictures' sides are `periodogram.SMALLEST_SIDE` at least.
    """
    reading = read_spectra(data, weights, psfs)
    data, cost, std, given = reading.data, reading.fit.cost, reading.std, psfs.mean(1)
    is_symmetric = is_point_symmetric(given).expand(len(data))
    may_change = (psfs == psfs[:, :1]).flatten(1).all(1)
    may_change &= not psfs.requires_grad
    is_suspect = evidence(cost[:, 0], cost.amin(1)) > _PSF_EVIDENCE
    reshaped, turned, absent = torch.zeros(3, len(data), dtype=torch.bool, device=data.device)
    used = psfs.expand(len(data), -1, -1, -1).clone()
    for row in is_suspect.nonzero():  # one by one, to spare memory
        may_reshape = is_symmetric[row] and may_change[row]
        if may_reshape and (better := _reshaped(reading, row, used[row, 0])):
            used[row], std[row], reshaped[row] = better[0][:, None], better[1], True
        else:
            absent[row] = _is_absent(reading, row)
    is_shake, noise = may_change & ~is_symmetric & ~absent, reading.fit.variance[:, 1].sqrt()
    if is_shake.any():
        turned = is_shake & is_turned(data, reading.gains, given, noise)
        used = torch.where(each(turned, used), used.flip(2, 3), used)
    is_rough = is_shake & reading.has_error & has_room(data, given)
    for row in is_rough.nonzero():
        gains = None if reading.gains is None else reading.gains[row]
        used[row] = refined(data[row], gains, used[row, 0], noise[row])[:, None]

    found = {_RESHAPED: reshaped, _TURNED: turned, _ABSENT: absent}
    doubts = {cause: rows for cause, rows in found.items() if rows.any()}
    return PsfFindings(used if (reshaped | turned | is_rough).any() else None, doubts, std)


def _is_absent(reading: Reading, row: Tensor) -> Tensor:
    """Whether a soft scene explains the spectrum better, with no blur or with a Gaussian's."""
    gaussian = reading.gaussian[row]
    passed = torch.stack([gaussian**0, gaussian**0, gaussian], 1)
    spectrum = reading.spectrum.select(row)
    soft = fit_spectrum(spectrum, passed, has_error=(False, True, True), is_sharp=False)
    return evidence(reading.fit.cost[row, :2].amin(1), soft.cost.amin(1)) > _ABSENCE_EVIDENCE


def _reshaped(reading: Reading, row: Tensor, psf: Tensor) -> tuple[Tensor, Tensor] | None:
    """One problem's better PSF, if there is one, and the deviation of what it leaves."""
    spectrum, data = reading.spectrum.select(row), reading.data[row]
    white, with_error = reading.fit.cost[row, :2].T
    needed = _PSF_EVIDENCE + _POINTS_EVIDENCE * float((skewness(data).abs() - 1).clamp(0, 1))
    # With white noise a PSF must do as well as the error term; with that term, far better.
    trials = [(False, white, needed)]
    if reading.has_error[row]:
        trials.append((True, with_error, _MIMICRY))
    floor = spectrum.power[:, spectrum.frequency.abs() > _HIGH_FREQUENCY].median()
    is_gross = reading.fit.variance[row, 1] > _GROSS_ERROR**2 * data.var((2, 3)).sum()
    for has_error, cost, margin in trials:
        better, fit = best_psf(spectrum, psf, has_error)
        moved = (better - psf).abs().sum() / (2 * psf.abs().sum())
        # Correlated noise can pass for the detail of a hardly blurred scene, with no noise at all.
        is_credible = has_error or fit.variance > _VISIBLE_FLOOR * floor or is_gross
        is_better = fit.cost < with_error and evidence(cost, fit.cost) > margin
        if is_better and moved > _LEAST_CHANGE and is_credible:
            return better, fit.variance.sqrt() * reading.peak[row]
    return None
