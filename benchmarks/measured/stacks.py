"""Volumes and star fields through the command: simulated, the EPFL's bars, and measured.

`python -m benchmarks.measured.stacks docs/microscopy.png` draws the manual's picture.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy import ndimage

import ddir_torch as ddir
from ddir_torch.extras import import_extra

from .sheet import Case, run_command, write
from .specimens import OFFSET, VOXEL_SIZE, best_lucy, cuts, psnr, record, widefield_psf

_SHAPE = (24, 64, 64)
_SIMULATED = (("thin filaments", 3000), ("filaments", 300), ("filaments", 3000), ("nuclei", 300))
_LUCY_STEPS = 50  # where there is no truth to stop it
_DAPI_OPTICS = "--na 1.45 --wavelength 461 --immersion-index 1.512 --voxel-size 300,130,130"
_UNSCORED = "Measured data, which has no truth"
_TITLE = "Widefield stacks, against Richardson-Lucy stopped by the truth, PSNR in dB"


def deblur(source: Path, work: Path, *options: object) -> tuple[np.ndarray, np.ndarray, str]:
    """The command's result, the PSF as it prepared it, and its status."""
    output, psf = work / f"{source.stem} restored.tif", work / f"{source.stem} psf.npy"
    run_command("deblur", source, "-o", output, "--save-psf", psf, *options)
    report = json.loads(output.with_name(f"{output.name}.ddir-report.jsonl").read_text())
    return tifffile.imread(output).astype(float), np.load(psf), report["status"]


def simulated(kind: str, peak: int, seed: int, work: Path) -> Case:
    counts, truth, psf = record(kind, _SHAPE, widefield_psf((23, 33, 33)), peak, seed)
    source, kernel = work / f"{seed}.tif", work / f"{seed} kernel.tif"
    depth, width, _ = VOXEL_SIZE
    metadata = {"axes": "ZYX", "spacing": depth, "unit": "um"}
    for path, values in ((source, counts), (kernel, psf.astype(np.float32))):
        tifffile.imwrite(path, values, imagej=True, resolution=[1 / width] * 2, metadata=metadata)
    image, _, status = deblur(source, work, "--psf", kernel)
    light = counts - float(OFFSET)
    return _scored(f"{kind}, {peak}", light, image - OFFSET, truth, psf, status, depth / width)


def bars(folder: Path, work: Path) -> Iterator[Case]:
    """The truth is in other units, so it is scaled to the data's light."""
    source, kernel = folder / "bars_data.tif", folder / "bars_kernel.tif"
    light, truth = tifffile.imread(source), tifffile.imread(folder / "bars_actual.tif")
    image, psf, status = deblur(source, work, "--psf", kernel)
    truth = truth * light.sum() / truth.sum()
    stored = tifffile.imread(kernel).astype(np.float32)
    for name, taps in (("centred, as ddir has it", psf), ("as stored", stored / stored.sum())):
        yield _scored(f"bars; the rival's PSF is {name}", light, image, truth, taps, status, 1)


def measured(source: Path, aspect: float, work: Path, *options: object) -> Case:
    counts = tifffile.imread(source).astype(np.float32)
    image, psf, status = deblur(source, work, *options)
    rival = _lucy(ddir.Blur(psf, "symmetric", ndim=3), counts, counts.min())
    at = np.unravel_index(ndimage.gaussian_filter(counts, 2).argmax(), counts.shape)[:2]
    pictures = {"ddir": image, f"Richardson-Lucy, {_LUCY_STEPS}": rival, "input": counts}
    return Case(
        _UNSCORED,
        source.stem,
        {"status": status, "flux": float(image.sum() / counts.sum())},
        {label: cuts(volume, aspect, at) for label, volume in pictures.items()},
    )


def galaxies(folder: Path, work: Path) -> Case:
    """Five bands, each with its PSF, side by side. The root of the light is shown."""
    source, kernels = folder / "Cut_HSC.fits", folder / "PSF_HSC.fits"
    fits = import_extra("astropy.io.fits", extra="fits", purpose="This part")
    bands, psfs = (fits.getdata(path).astype(np.float32) for path in (source, kernels))
    image, _, status = deblur(source, work, "--psf", kernels)
    rival = _lucy(ddir.Blur(psfs), bands, 0)
    pictures = {"ddir": image, f"Richardson-Lucy, {_LUCY_STEPS}": rival, "input": bands}
    peaks = bands.max((1, 2), keepdims=True)
    return Case(
        _UNSCORED,
        source.stem,
        {"status": status, "flux": float(image.sum() / bands.sum())},
        {label: np.hstack(np.sqrt((x / peaks).clip(0))) for label, x in pictures.items()},
        limits=(0, 1.2),
    )


def cases(data: Path, work: Path) -> Iterator[Case]:
    folder = data / "microscopy"
    for seed, (kind, peak) in enumerate(_SIMULATED):
        yield simulated(kind, peak, seed, work)
    yield from bars(folder, work)
    yield measured(folder / "bead_data.tif", 1, work, "--psf", folder / "bead_kernel.tif")
    yield measured(folder / "dapi.tif", 300 / 130, work, *_DAPI_OPTICS.split())
    yield measured(folder / "lattice_bead.tif", 1, work, "--psf", folder / "lattice_bead.tif")
    yield galaxies(data / "astronomy", work)


def _lucy(blur: ddir.Blur, counts: np.ndarray, offset: float) -> np.ndarray:
    return ddir.richardson_lucy(blur, torch.tensor(counts - offset), _LUCY_STEPS).numpy() + offset


def _scored(
    name: str,
    light: np.ndarray,
    image: np.ndarray,
    truth: np.ndarray,
    psf: np.ndarray,
    status: str,
    aspect: float,
) -> Case:
    """The rival gets the better of two boundaries."""
    rival = max(
        (best_lucy(ddir.Blur(psf, edge, ndim=3), light, truth) for edge in ("open", "circular")),
        key=lambda best: best.psnr,
    )
    score, middle = psnr(image, truth), truth[2:-2, 8:-8]
    at = 2 + int(middle.sum((1, 2)).argmax()), 8 + int(middle.sum((0, 2)).argmax())
    pictures = {"input": light, "Richardson-Lucy": rival.image, "ddir": image, "truth": truth}
    return Case(
        _TITLE,
        name,
        {
            "its steps": rival.steps,
            "Richardson-Lucy": rival.psnr,
            "ddir": score,
            "gain": score - rival.psnr,
            "status": status,
        },
        {label: cuts(volume, aspect, at) for label, volume in pictures.items()},
        limits=(0, 0.6 * truth.max()),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write([simulated(*_SIMULATED[2], 2, Path(scratch))], Path(sys.argv[1]))
