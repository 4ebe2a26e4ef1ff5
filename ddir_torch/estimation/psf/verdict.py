"""What an estimate of the blur returns."""

from dataclasses import dataclass
from enum import IntEnum

from torch import Tensor


class Verdict(IntEnum):
    """What was learnt of a picture's blur. Unless it was found, the PSF is a single tap."""

    FOUND = 0
    SHARP = 1
    FEATURELESS = 2
    FAILED = 3

    @property
    def note(self) -> str:
        """A sentence for the user; empty if the blur was found."""
        return _NOTES.get(self, "")


_NOTES = {
    Verdict.SHARP: "the picture is sharp already",
    Verdict.FEATURELESS: "the picture has too little structure to tell its blur",
    Verdict.FAILED: (
        "no one blur explains the picture; it may vary across the frame or be too long, so crop "
        "the picture to the part that matters, or give the PSF's size or a guess. At night, one "
        "light's streak, cut out, is the PSF"
    ),
}


@dataclass(frozen=True)
class BlurEstimate:
    """PSFs that `Blur` takes as they are and, in the batch's shape, their `Verdict` values."""

    psf: Tensor
    verdict: Tensor
