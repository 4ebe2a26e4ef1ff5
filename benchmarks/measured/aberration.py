"""Widefield stacks whose PSF is not the one that `--na` states.

`python -m benchmarks.measured.aberration docs/aberration.png` draws the manual's picture.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from ddir_torch.preparation.optics import microscope_psf
from ddir_torch.preparation.psf import prepare_psf
from ddir_torch.preparation.sampling import resized

from .sheet import Case, write
from .specimens import OFFSET, VOXEL_SIZE, Recording, cuts, psnr, record
from .stacks import deblur

OPTICS = ["--na", "1.2", "--wavelength", "520", "--voxel-size", "250,100,100"]
_BEAD_OPTICS = ["--na", "0.85", "--wavelength", "520", "--voxel-size", "300,130,130"]
_SHAPE, _PSF_SHAPE = (24, 64, 64), (47, 127, 127)  # the whole cone that lies within the stack
_SPECIMENS = ("filaments", 3000), ("nuclei", 3000)
_ABERRATIONS = {
    "0.11 waves": {"spherical": 0.11},
    "-0.25 waves": {"spherical": -0.25},
    "8 µm deep in index 1.45": {"sample_index": 1.45, "depth": 8},
}


def stack(kind: str, peak: int, **aberration: float) -> Recording:
    psf = microscope_psf(1.2, 0.52, VOXEL_SIZE, _PSF_SHAPE, **aberration)
    return record(kind, _SHAPE, psf, peak, seed=11)


def shifted_psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """At the best shift in z, without the outer planes."""
    shifted = (ndimage.shift(image, (z, 0, 0), order=1) for z in np.arange(-3, 3.1, 0.25))
    return max(psnr(moved[3:-3], truth[3:-3]) for moved in shifted)


def compared(table: str, name: str, recording: Recording, optics: list[str], work: Path) -> Case:
    (counts, truth, psf), kernel = recording, work / f"{table} {name} kernel.npy"
    np.save(kernel, psf)
    pictures = {"input": counts.astype(float)}
    for label, options in (
        ("--spherical 0", [*optics, "--spherical", 0]),
        ("fitted", optics),
        ("the true PSF", ["--psf", kernel, "--voxel-size", optics[-1]]),
    ):
        tifffile.imwrite(source := work / f"{table} {name} {label}.tif", counts)
        pictures[label] = deblur(source, work, *options)[0]
    pictures = {label: image - OFFSET for label, image in pictures.items()}
    scores = {label: shifted_psnr(image, truth) for label, image in pictures.items()}
    at = 12, int(truth[8:16].sum((0, 2)).argmax())
    shown = {label: cuts(x, 2.5, at) for label, x in (pictures | {"truth": truth}).items()}
    return Case(f"Aberration: {table}, PSNR in dB", name, scores, shown, (0, 0.4 * truth.max()))


def cases(data: Path, work: Path) -> Iterator[Case]:
    for table, aberration in _ABERRATIONS.items():
        for kind, peak in _SPECIMENS:
            yield compared(table, kind, stack(kind, peak, **aberration), OPTICS, work)
    bead = prepare_psf(tifffile.imread(data / "microscopy/aberrated_bead.tif"))[0]
    bead = resized(bead, (25, 127, 127))
    for kind, peak in _SPECIMENS:
        recording = record(kind, _SHAPE, bead / bead.sum(), peak, seed=11)
        yield compared("a measured bead", kind, recording, _BEAD_OPTICS, work)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        recording = stack("filaments", 3000, spherical=0.11)
        write(
            [compared("0.11 waves", "filaments", recording, OPTICS, Path(scratch))],
            Path(sys.argv[1]),
        )
