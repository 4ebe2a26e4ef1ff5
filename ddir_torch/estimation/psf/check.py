"""Whether pictures bear out the PSF that they are said to have, and what to use if they do not."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.vectors import each, ratio
from .periodogram import Periodogram, periodogram
from .phase import phase_gains, sparsity
from .refinement import refined
from .search import best_psfs, similar_psfs
from .spectral_fit import evidence, fit_spectrum

# Evidence that chance does not give, picked on training photographs.
_ERROR_EVIDENCE = 0.012
_PSF_EVIDENCE = 0.004
_POINTS_EVIDENCE = 0.006  # more for a scene of points, whose flat spectrum suggests a narrow PSF
_ABSENCE_EVIDENCE = 0.01
_MIMICRY = 0.04  # what a false PSF can gain by mimicking the shape of JPEG's error
_TURN_EVIDENCE = 0.012  # and 1/√pixels more
_VISIBLE_FLOOR, _HIGH_FREQUENCY = 0.7, 2.6  # white noise's share of the power beyond that
_GROSS_ERROR = 0.25  # of the data's deviation; noise and compression stay below it
_BEYOND_SENSOR = 3
_EDGES = 0.16  # the least `sparsity` of a picture in which noise does not prevail
_LEAST_CHANGE = 0.08  # of the PSF's light; a search is no more exact than that

_SCALES = 0.2, 1.1  # too narrow a PSF does little harm, and looks like a soft scene
_LIKELIEST_SCALE = 0.85  # if neither this size nor a Gaussian of it fits better, none will
_LEAST_PASSED = 0.15
_ASYMMETRY = 0.02  # of the peak
_TURN_SIDE = 1024  # of the middle part that is tested; a small one may hold just one pattern
_REFINED_SIDE, _LEAST_ROOM = 256, 4  # in a picture of fewer PSFs, the taps would follow the noise

_RESHAPED = "the PSF's size or shape does not fit the data, so one that does was used; check it"
_TURNED = "the PSF fits the data only when turned by 180°, as it then was; check its convention"
_SHARPER = "the picture is sharper than this PSF allows, so it was not deblurred; check the PSF"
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


class _Reading(NamedTuple):
    """N pictures, each divided by its `peak`, and what their spectra say of the given PSFs.

    Attributes:
        cost: (N, 4), of white noise alone, of an error too, and of white noise with two rival PSFs.
        is_smoothed: whether the PSF fits better with a 2×2 mean's blur taken out of it.
        noise: the deviation of noise and error together.
    """

    data: Tensor
    peak: Tensor
    spectrum: Periodogram
    cost: Tensor
    is_smoothed: Tensor
    noise: Tensor
    sensor_std: Tensor
    sparsity: Tensor

    @property
    def has_error(self) -> Tensor:
        return evidence(*self.cost.T[:2]) > _ERROR_EVIDENCE

    @property
    def error_std(self) -> Tensor:
        is_counted = self.has_error & ~self.is_picture(self.noise)
        return (self.noise * self.peak * is_counted).nan_to_num(0, 0, 0)

    def is_picture(self, noise: Tensor) -> Tensor:
        """Whether what is unexplained is too strong for compression, and unlike noise."""
        is_gross = noise**2 > _GROSS_ERROR**2 * self.data.var((2, 3)).sum(1)
        return is_gross & (noise > _BEYOND_SENSOR * self.sensor_std) & (self.sparsity > _EDGES)


@torch.no_grad()
def model_error(data: Tensor, weights: Tensor | None, psfs: Tensor, sensor_std: Tensor) -> Tensor:
    """The white noise (N,) that would do the harm of noise and model error together.

    It is 0 where the data demands no such term. The arguments are those of `check_psfs`.
    """
    return _read(data, weights, psfs, sensor_std).error_std


@torch.no_grad()
def check_psfs(
    data: Tensor, weights: Tensor | None, psfs: Tensor, sensor_std: Tensor, is_specimen: Tensor
) -> PsfFindings:
    """Holds PSFs (N or 1, C or 1, h, w) against pictures (N, C, H, W). One being learned stays.

    `weights` are relative inverse variances, 0 at each sample that is missing or clipped. The
    pictures' sides are `periodogram.SMALLEST_SIDE` at least. A specimen's spectrum can be almost
    any, so of its PSF only the size is checked.
    """
    reading = _read(data, weights, psfs, sensor_std)
    std, used = reading.error_std, psfs.expand(len(data), -1, -1, -1).clone()
    may_change = (used == used[:, :1]).flatten(1).all(1) & (not psfs.requires_grad)
    # A spectrum says nothing of the phase, which only a symmetric PSF does not have.
    skew = (used - used.flip(2, 3)).abs().amax((1, 2, 3))
    is_symmetric = skew <= _ASYMMETRY * used.abs().amax((1, 2, 3))
    is_suspect = evidence(reading.cost[:, 0], reading.cost.amin(1)) > _PSF_EVIDENCE
    reshaped, turned, absent = torch.zeros(3, len(data), dtype=torch.bool, device=data.device)
    for row in is_suspect.nonzero():  # one by one, to spare memory
        may_reshape = is_symmetric[row] and may_change[row]
        if may_reshape and (better := _reshaped(reading, row, used[row, 0])):
            used[row], std[row], reshaped[row] = better[0][:, None], better[1], True
        elif not is_specimen[row]:
            absent[row] = _is_absent(reading, row, used[row].mean(1))

    # Taking that for noise would erase it, so such a picture is not deblurred.
    is_sharper = reading.is_picture(torch.where(reshaped, std / reading.peak, reading.noise))
    is_sharper &= (may_change := may_change & ~is_specimen)
    point = torch.zeros_like(used)
    point[..., used.shape[2] // 2, used.shape[3] // 2] = used.sum((2, 3))
    used, std = torch.where(each(is_sharper), point, used), std * ~(is_sharper | is_specimen)
    reshaped, absent = reshaped & ~is_sharper, absent & ~is_sharper

    is_shake = may_change & ~is_symmetric & ~absent & ~is_sharper
    has_room = min(data.shape[2:]) >= _LEAST_ROOM * max(psfs.shape[2:])
    is_rough = is_shake & (reading.has_error | reading.is_smoothed) & has_room
    for row in is_shake.nonzero():
        grey, total = reading.data[row].mean(1, keepdim=True), used[row, 0].sum()
        is_known = grey.isfinite()
        if weights is not None:
            is_known = weights.expand(data.shape)[row].amin(1, keepdim=True) > 0
        psf = used[row, :1] / total
        turned[row] = _is_turned(_middle(grey, _TURN_SIDE), psf)
        used[row] = torch.where(each(turned[row]), used[row].flip(2, 3), used[row])
        if is_rough[row]:
            side = max(_REFINED_SIDE, (_LEAST_ROOM + 1) * max(psf.shape[2:]))
            noise = reading.noise[row] / data.shape[1] ** 0.5
            part = _middle(grey, side), _middle(is_known, side)
            used[row] = total * refined(*part, used[row, :1] / total, noise)

    found = {_RESHAPED: reshaped, _TURNED: turned, _ABSENT: absent, _SHARPER: is_sharper}
    doubts = {cause: rows for cause, rows in found.items() if rows.any()}
    is_changed = reshaped | turned | is_rough | is_sharper
    return PsfFindings(used if is_changed.any() else None, doubts, std)


def _read(data: Tensor, weights: Tensor | None, psfs: Tensor, sensor_std: Tensor) -> _Reading:
    peak = data.abs().flatten(1).amax(1)
    data = ratio(data, each(peak, data)).nan_to_num(0, 0, 0)
    spectrum = periodogram(data, weights, max(psfs.shape[2:]))
    rivals = similar_psfs(psfs.mean(1), psfs.new_full((1, 1), _LIKELIEST_SCALE))[:, ::2, 0]
    passed = spectrum.passed(torch.cat([psfs, rivals], 1))
    own = passed[:, :-2].mean(1, keepdim=True)
    waves = spectrum.frequency
    smoothing = ((1 + waves.real.cos()) * (1 + waves.imag.cos()) / 4).clamp(min=_LEAST_PASSED)
    fit = fit_spectrum(
        spectrum,
        torch.cat([own, own, passed[:, -2:], own, own / smoothing], 1),
        has_error=(False, True, False, False, False, False),
        is_sharp=(False, False, True, True, True, True),
    )
    edges = sparsity(_middle(data, _TURN_SIDE)).mean(1)
    cost, noise = fit.cost.to(data), fit.variance[:, 1].sqrt().to(data)
    return _Reading(
        data,
        peak,
        spectrum,
        cost[:, :4],
        cost[:, 5] < cost[:, 4],
        noise,
        ratio(sensor_std, peak),
        edges,
    )


def _is_absent(reading: _Reading, row: Tensor, psf: Tensor) -> Tensor:
    """Whether a soft scene explains the spectrum better, with no blur or with a Gaussian's."""
    spectrum = reading.spectrum.select(row)
    gaussian = spectrum.passed(similar_psfs(psf, psf.new_full((1, 1), _LIKELIEST_SCALE))[:, 0])
    passed = torch.cat([gaussian**0, gaussian**0, gaussian], 1)
    soft = fit_spectrum(spectrum, passed, has_error=(False, True, True), is_sharp=False)
    return evidence(reading.cost[row, :2].amin(1), soft.cost.amin(1).to(psf)) > _ABSENCE_EVIDENCE


def _reshaped(reading: _Reading, row: Tensor, psf: Tensor) -> tuple[Tensor, Tensor] | None:
    """One problem's better PSF, if there is one, and the deviation of what it leaves."""
    spectrum, data = reading.spectrum.select(row), reading.data[row]
    (white, with_error), psf = reading.cost[row, :2].cpu().T, psf.cpu()
    needed = _PSF_EVIDENCE + _POINTS_EVIDENCE * float((_skewness(data).abs() - 1).clamp(0, 1))
    # With white noise a PSF must do as well as the error term; with that term, far better.
    trials = [(False, white, needed), (True, with_error, _MIMICRY)][
        : 1 + bool(reading.has_error[row])
    ]
    floor = spectrum.power[:, spectrum.frequency.abs() > _HIGH_FREQUENCY].median()
    is_gross = bool(reading.noise[row] ** 2 > _GROSS_ERROR**2 * data.var((2, 3)).sum())
    found = best_psfs(spectrum, partial(similar_psfs, psf), *_SCALES)
    for (has_error, cost, margin), best in zip(trials, found, strict=False):
        better = best.psf * (psf.sum() / best.psf.sum())
        moved = (better - psf).abs().sum() / (2 * psf.abs().sum())
        # Correlated noise can pass for the detail of a hardly blurred scene, with no noise at all.
        is_credible = has_error or best.variance > _VISIBLE_FLOOR * floor or is_gross
        is_better = best.cost < with_error and evidence(cost, best.cost) > margin
        if is_better and moved > _LEAST_CHANGE and is_credible:
            return better.to(data), best.variance.sqrt().to(data) * reading.peak[row]
    return None


def _is_turned(image: Tensor, psf: Tensor) -> Tensor:
    given, turned = phase_gains(image, psf)
    return (turned - given)[:, 0] > _TURN_EVIDENCE + image.numel() ** -0.5


def _middle(images: Tensor, side: int) -> Tensor:
    """The central square, or as much of it as there is."""
    rows, columns = (slice(max(n - side, 0) // 2, (n + side) // 2) for n in images.shape[2:])
    return images[..., rows, columns]


def _skewness(data: Tensor) -> Tensor:
    """Of the detail in data (N, C, H, W). Edges have none; stars and spots have much."""
    fine = functional.avg_pool2d(data.mean(1, keepdim=True), 2)
    detail = fine[..., 2:-2, 2:-2] - functional.avg_pool2d(fine, 5, 1)
    return ratio(detail.pow(3).mean((1, 2, 3)), detail.square().mean((1, 2, 3)) ** 1.5)
