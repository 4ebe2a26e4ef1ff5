"""Deblurring one tile so that it comes out as it would within the whole picture."""

import math
from dataclasses import replace

import numpy as np
import torch

import ddir_torch as ddir
from ddir_torch.batch.task import Solution, Solver
from ddir_torch.fidelity.noise import fit_noise
from ddir_torch.operators.base import as_batch
from ddir_torch.operators.convolution import is_nearly_mirrored

_CROP_SIDE = 256


class TileSolver:
    """Measures the (H, W, C) picture's noise and contrast once, for all its tiles."""

    def __init__(
        self, solver: Solver, blur: ddir.Blur, picture: np.ndarray, unit: float, tile_side: int
    ) -> None:
        self._solver, self._blur, self._picture, self._unit = solver, blur, picture, unit
        self._open_blur = ddir.Blur(blur.psf, "open")
        crops = solver.tensor([_crops(picture, min(_CROP_SIDE, tile_side))], unit)
        given = solver.options.noise_std
        self._noise = fit_noise(self._open_blur, crops) if given is None else None
        self._noise_std = self._noise.std if self._noise else (given or 0) / unit
        if solver.is_default_method:
            sharpness = getattr(solver.options.method, "sharpness", 0.0)
            method = ddir.PreconditionedDDIR(sharpness, self._contrast(crops))
            self._solver = replace(solver, options=replace(solver.options, method=method))

    def __call__(self, rows: slice, columns: slice) -> Solution:
        data = self._solver.tensor([self._picture[rows, columns]], self._unit)
        weights = self._solver.photon_weights(self._noise, data) if self._noise else None
        blur, is_whole = self._blur, data.shape[-2:] == self._picture.shape[:2]
        if is_whole:
            return self._solve(blur, data, weights)
        if blur.boundary in ("open", "circular"):  # a circle would close in another tile
            return self._solve(self._open_blur, data, weights)

        # The boundary rule is false where the tile was cut, so ignore the data that it reaches.
        trusted = torch.zeros_like(data)
        trusted[..., self._uncut(rows, axis=0), self._uncut(columns, axis=1)] = 1
        first = self._solve(blur, data, trusted if weights is None else trusted * weights)
        if weights is not None or not self._has_closed_form:
            return first
        # Weights cost the exact data step. Data that obey the rule at the cuts give it back.
        obedient = blur(self._solver.tensor([first.pixels]))
        second = self._solve(blur, torch.lerp(obedient, data, trusted), None)
        seconds = first.record["seconds"] + second.record["seconds"]
        return replace(second, record=second.record | {"seconds": seconds})

    @property
    def _has_closed_form(self) -> bool:
        is_mirrored = bool(is_nearly_mirrored(as_batch(self._blur.psf)).all())
        return self._solver.is_default_method and self._blur.boundary == "symmetric" and is_mirrored

    def _uncut(self, span: slice, axis: int) -> slice:
        reach = self._blur.psf.shape[axis] // 2 + 1
        ends_inside = span.stop < self._picture.shape[axis]
        return slice(reach if span.start else 0, -reach if ends_inside else None)

    def _solve(self, blur: ddir.Blur, data: torch.Tensor, weights: torch.Tensor | None) -> Solution:
        [tile] = self._solver(
            blur,
            data,
            image_unit=self._unit,
            data_unit=self._unit,
            noise_std=self._noise_std,
            weights=weights,
            initial=data,
        )
        return tile

    def _contrast(self, crops: torch.Tensor) -> float:
        """Four deviations of the picture after the method's first step, which adds some detail."""
        sample = self._picture[::3, ::3] / np.float64(self._unit)
        method = ddir.PreconditionedDDIR(contrast=float(4 * sample.std()))
        added = []
        for crop in crops.split(self._picture.shape[2], dim=1):
            start = ddir.reconstruct(
                self._open_blur, crop, noise_std=self._noise_std, method=method, iterations=0
            )
            added.append(float(start.image.var(correction=0) - crop.var(correction=0)))
        spread = 4 * math.sqrt(sample.var() + max(0, np.mean(added)))
        return float(max(spread, 1e-4 * abs(sample.mean())))


def _crops(picture: np.ndarray, longest: int) -> np.ndarray:
    """Up to 3×3 crops from all over a picture, joined along the channels."""
    windows = []
    for length in picture.shape[:2]:
        side = min(length, longest)
        count = min(3, math.ceil(length / side))
        middles = (np.arange(count) + 0.5) * length / count
        starts = np.clip(middles - side / 2, 0, length - side).astype(int)
        windows.append([slice(start, start + side) for start in starts])
    return np.concatenate([picture[y, x] for y in windows[0] for x in windows[1]], axis=-1)
