"""Simulated CT scans through `ddir ct`: detector faults, and each geometry.

The line integrals are exact, through discs and balls, and a ray has 10,000 photons.
`python -m benchmarks.measured.scanners docs/ct.png` draws the manual's picture.
"""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..phantoms import random_phantom, with_detector_faults, with_photon_noise
from .scans import ct, psnr
from .sheet import Case, write

_SEEDS = range(3)


class Simulated(NamedTuple):
    values: np.ndarray
    truth: np.ndarray
    options: list[object]  # all that the command is told


def parallel(seed: int, size: int = 192, views: int = 180) -> Simulated:
    phantom = random_phantom(0.42 * size, seed)
    integrals = phantom.line_integrals(np.arange(views) * 180 / views, size, center=size / 2 + 2.3)
    return Simulated(with_photon_noise(integrals, seed=seed), phantom.image(size), [])


def interior(seed: int, size: int = 128) -> Simulated:
    phantom = random_phantom(0.8 * size, seed, count=30)
    integrals = phantom.line_integrals(np.arange(180), size, center=size / 2 - 1.4)
    return Simulated(with_photon_noise(integrals, seed=seed), phantom.image(size), [])


def half_acquisition(seed: int, size: int = 192) -> Simulated:
    phantom, overlap = random_phantom(0.44 * size, seed), size // 12
    integrals = phantom.line_integrals(np.arange(360), size // 2 + overlap, center=overlap - 0.3)
    return Simulated(with_photon_noise(integrals, seed=seed), phantom.image(size), [])


def fan(seed: int, size: int = 192, views: int = 60, arc: int = 360) -> Simulated:
    phantom, angles = random_phantom(0.42 * size, seed), np.arange(views) * arc / views
    integrals = phantom.line_integrals(
        angles, size, center=size / 2 + 1.6, source_distance=2 * size
    )
    options = ["--angles", f"0:{arc}", *_beam(2 * size)]
    return Simulated(with_photon_noise(integrals, seed=seed), phantom.image(size), options)


def short_scan(seed: int, size: int = 192) -> Simulated:
    return fan(seed, size, arc=210)


def cone(seed: int, size: int = 64) -> Simulated:
    phantom = random_phantom(0.42 * size, seed, balls=True)
    integrals = phantom.line_integrals(
        np.arange(0, 360, 6), size, center=size / 2 - 0.8, source_distance=2 * size, rows=size
    )
    options = ["--angles", "0:360", "--cone", *_beam(2 * size)]
    return Simulated(with_photon_noise(integrals, seed=seed), phantom.image(size, size), options)


GEOMETRIES = {
    "interior, apart from the mean": interior,
    "half acquisition": half_acquisition,
    "fan, 60 views": fan,
    "fan, 60 views over 210°": short_scan,
    "cone, 60 views": cone,
}


def restore(scan: Simulated, work: Path, *options: object) -> tuple[np.ndarray, str]:
    np.save(work / "scan.npy", scan.values)
    image, record = ct(work / "scan.npy", work, *scan.options, *options)
    return image, record["status"]


def cases(data: Path, work: Path) -> Iterator[Case]:
    yield from (_faults(seed, work) for seed in _SEEDS)
    for name, simulate in GEOMETRIES.items():
        for seed in _SEEDS:
            scan = simulate(seed)
            image, status = restore(scan, work)
            images = {"FBP": restore(scan, work, "--method", "fbp")[0], "ddir": image}
            scores = {
                method: psnr(image, scan.truth, apart_from_mean=simulate is interior)
                for method, image in images.items()
            }
            pictures = {
                label: image[len(image) // 2] if image.ndim == 3 else image
                for label, image in {"truth": scan.truth, **images}.items()
            }
            scores |= {"status": status}
            yield Case(f"{name}: PSNR in dB", f"phantom {seed}", scores, {} if seed else pictures)


def with_algotom(values: np.ndarray, center: float) -> list[np.ndarray]:
    """Its removal of zingers and of all kinds of stripe, then its FBP, at a few settings."""
    from algotom.prep import removal
    from algotom.rec.reconstruction import fbp_reconstruction

    passed = removal.remove_zinger(np.exp(-values), 0.08)
    return [
        fbp_reconstruction(
            removal.remove_all_stripe(passed, 3, 51, width), center, filter_name=window, gpu=False
        )
        for width in (5, 11, 21)
        for window in (None, "hann")
    ]


def _faults(seed: int, work: Path) -> Case:
    clean = parallel(seed)
    faulty = clean._replace(values=with_detector_faults(clean.values, seed))
    truth, (image, status) = clean.truth, restore(faulty, work)
    pictures = {"truth": truth, "FBP": restore(faulty, work, "--method", "fbp")[0]}
    try:
        rivals = with_algotom(faulty.values, len(truth) / 2 + 2.3)
        pictures["algotom, best of 6"] = max(rivals, key=lambda rival: psnr(rival, truth))
    except ImportError:
        print("algotom is left out: install the benchmark extra\n")
    pictures |= {"ddir": image, "ddir, no faults": restore(clean, work)[0]}
    scores = {method: psnr(image, truth) for method, image in list(pictures.items())[1:]}
    return Case(
        "Stripes of 4% in an eighth of the cells, two bad cells and zingers: PSNR in dB",
        f"phantom {seed}",
        {**scores, "cost": scores["ddir, no faults"] - scores["ddir"], "status": status},
        {} if seed else pictures,
    )


def _beam(source: float) -> list[object]:
    return ["--source-distance", source, "--detector-distance", source, "--cell-size", 2]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        case = _faults(0, Path(scratch))
    shown = {label: case.pictures[label] for label in list(case.pictures)[:-1]}
    write([replace(case, pictures=shown)], Path(sys.argv[1]))
