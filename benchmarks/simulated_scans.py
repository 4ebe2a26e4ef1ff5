"""Scans as instruments spoil and store them. No code is shared with the package."""

from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import ArrayLike

from .phantoms import Phantom

WHITE = 60000


def projections(
    phantom: Phantom,
    angles_deg: ArrayLike,
    rows: int,
    cells: int,
    *,
    center: float | None = None,
    offset: float = 0,
    tilt: float = 0,
    source_distance: float = np.inf,
) -> np.ndarray:
    """Exact line integrals (rows, angles, cells), on a detector that is turned by `tilt` degrees.

    The axis is at `center` in the middle row, and the orbit's plane is `offset` rows after it.
    The phantom's z = 0 stays in the middle row.
    """
    angle, turn = np.deg2rad(np.asarray(angles_deg, float))[:, None], np.deg2rad(tilt)
    across = np.arange(cells) - ((cells - 1) / 2 if center is None else center)
    down = (np.arange(rows) - (rows - 1) / 2)[:, None, None]
    u, v = across * np.cos(turn) - down * np.sin(turn), down * np.cos(turn) + across * np.sin(turn)
    slope_u, slope_v = u / source_distance, (v - offset) / source_distance
    total = np.zeros((rows, len(angle), cells))
    for (x, y, z), radius, value in zip(
        phantom.centres, phantom.radii, phantom.values, strict=True
    ):
        du, dv = x * np.cos(angle) - y * np.sin(angle) - u, z - v
        depth = x * np.sin(angle) + y * np.cos(angle)
        along = (du * slope_u + dv * slope_v - depth) ** 2 / (1 + slope_u**2 + slope_v**2)
        total += 2 * value * np.sqrt((radius**2 - du**2 - dv**2 - depth**2 + along).clip(0))
    return total


def hardened(integrals: np.ndarray, soft: float = 2.0, hard: float = 0.5) -> np.ndarray:
    """In a beam of two energies, which are attenuated so many times as much."""
    return np.asarray(-np.log((np.exp(-soft * integrals) + np.exp(-hard * integrals)) / 2))


def propagated(
    integrals: np.ndarray, delta_beta: float, energy: float, distance: float, cell_size: float
) -> np.ndarray:
    """The transmission behind one material, by Fresnel's integral. In keV and millimetres."""
    rows, _, cells = integrals.shape
    wave = np.exp(-(1 + 1j * delta_beta) * integrals / 2)
    wave = np.pad(wave, ((rows // 2,) * 2, (0, 0), (cells // 2,) * 2), "edge")
    down, across = (np.fft.fftfreq(wave.shape[axis], cell_size) for axis in (0, 2))
    phase = np.pi * 1.239842e-6 / energy * distance * (down[:, None, None] ** 2 + across**2)
    wave = np.fft.ifft2(np.fft.fft2(wave, axes=(0, 2)) * np.exp(-1j * phase), axes=(0, 2))
    return np.asarray(np.abs(wave[rows // 2 :, :, cells // 2 :][:rows, :, :cells]) ** 2)


def write_pictures(folder: Path, prefix: str, integrals: np.ndarray, first: int = 1) -> None:
    """A TIFF of counts for each view, at a quarter as many photons."""
    folder.mkdir(parents=True, exist_ok=True)
    counts = 4 * np.random.default_rng(0).poisson(WHITE / 4 * np.exp(-integrals))
    for number, picture in enumerate(counts.swapaxes(0, 1).astype(np.uint16), first):
        tifffile.imwrite(folder / f"{prefix}{number:04d}.tif", picture)


def write_nikon(
    folder: Path, integrals: np.ndarray, source_distance: float, **more: object
) -> Path:
    """A full turn, magnified four times, with pixels of 0.05 mm at the axis."""
    rows, views, cells = integrals.shape
    write_pictures(folder, "part_", integrals)
    fields = {
        "Name": "part",
        "InputSeparator": "_",
        "InputFolderName": "",
        "SrcToObject": 0.05 * source_distance,
        "SrcToDetector": 0.2 * source_distance,
        "DetectorPixelsX": cells,
        "DetectorPixelsY": rows,
        "DetectorPixelSizeX": 0.2,
        "DetectorPixelSizeY": 0.2,
        "WhiteLevel": WHITE,
        "Projections": views,
        "InitialAngle": 0,
        "AngularStep": 360 / views,
        "Units": "mm",
    }
    lines = [f"{name}={value}" for name, value in (fields | more).items() if value is not None]
    (path := folder / "part.xtekct").write_text("\r\n".join(["[XTekCT]", *lines, ""]), newline="")
    return path
