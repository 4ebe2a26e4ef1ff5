"""`--blind`: each page is restored with the PSF that is found in it, or stays as it is."""

import functools
import time
from dataclasses import replace

import numpy as np
import torch

from ddir_torch.batch.deblur.restorer import Advance, Restorer, unchanged
from ddir_torch.batch.deblur.scene import Piece
from ddir_torch.batch.task import Deferred, Solution
from ddir_torch.batch.transfer import to_device
from ddir_torch.blind import BlurEstimate, Verdict, find_blur
from ddir_torch.estimation.psf.ripples import overshoots
from ddir_torch.preparation import size_of
from ddir_torch.solver.result import Status

_GHOSTS = "the result is full of ripples, so the estimated PSF is probably wrong; give a guess"


class BlindRestorer:
    def __init__(self, restorer: Restorer, size: int | None, device: torch.device) -> None:
        self._restorer, self._size, self._device = restorer, size, device

    def solve(self, pieces: list[Piece], advance: Advance) -> list[Deferred]:
        """One by one, as their PSFs differ in size."""
        return [self._solve(piece, lambda part: advance(part / len(pieces))) for piece in pieces]

    def _solve(self, piece: Piece, advance: Advance) -> Deferred:
        start = time.perf_counter()
        estimate = self._estimate(piece)
        psf, verdict = estimate.psf.cpu().numpy(), Verdict(int(estimate.verdict))
        piece = replace(piece, scene=replace(piece.scene, psf=psf))
        seconds = time.perf_counter() - start
        if verdict != Verdict.FOUND:
            return functools.partial(_unchanged, piece, verdict, seconds)
        [restored] = self._restorer.solve([piece], advance)
        return functools.partial(_with_estimate, restored, piece, seconds)

    def _estimate(self, piece: Piece) -> BlurEstimate:
        scene, light = piece.scene, piece.light
        if light is None:
            light = to_device(scene.encoding.light(piece.data, scene.unit), self._device)
        guess = None if scene.psf is None else scene.psf.mean(0)
        return find_blur(light.to(self._device), size=self._size, guess=guess)


def _with_estimate(restored: Deferred, piece: Piece, seconds: float) -> Solution:
    solution = restored()
    assert solution.psf is not None
    note = f"estimated a PSF of {size_of(solution.psf.shape[1:])} pixels"
    if piece.scene.encoding.header.page_count > 1:
        note = "estimated a PSF for each page"
    record = solution.record
    added = {"notes": [note, *record.get("notes", ())], "seconds": record["seconds"] + seconds}
    colours = np.s_[..., : piece.scene.encoding.header.colours]
    if overshoots(piece.data[colours], solution.pixels[colours]):
        added["doubts"] = [*record["doubts"], _GHOSTS]
        if record["converged"]:
            added |= {"converged": False, "status": Status.DOUBTFUL.description}
    return replace(solution, record=record | added)


def _unchanged(piece: Piece, verdict: Verdict, seconds: float) -> Solution:
    if verdict == Verdict.FAILED:
        return unchanged(piece, converged=False, doubts=[verdict.note], notes=[], seconds=seconds)
    return unchanged(piece, notes=[verdict.note], seconds=seconds)
