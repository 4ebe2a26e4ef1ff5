"""How much longer `ddir deblur` takes with `--blind` than with the PSF, without its start-up."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data as samples

from .blind_simulated import blurred, gaussian, shake
from .sheet import Case, run_command


def cases(data: Path, work: Path) -> Iterator[Case]:
    random, kernel = np.random.default_rng(0), work / "psf.npy"
    psfs = {"shake": shake(25, random), "Gaussian": gaussian(2)}
    for kind, channels, height, width in (
        ("Gaussian", 1, 1000, 1000),
        ("shake", 1, 1000, 1000),
        ("shake", 3, 1000, 1000),
        ("shake", 3, 4000, 6000),
    ):
        name = f"{height * width // 10**6} MP, {'grey' if channels == 1 else 'colour'}, {kind}"
        scene = np.pad(samples.astronaut() / 255, ((0, 512), (0, 512), (0, 0)), "symmetric")
        planes = scene.transpose(2, 0, 1)[:channels]
        tile = np.dstack([255 * blurred(plane, psfs[kind], random, "wrap") for plane in planes])
        pixels = np.tile(tile.round().astype(np.uint8), (height // 1024 + 1, width // 1024 + 1, 1))
        source = work / f"{name}.tif"
        Image.fromarray(pixels[:height, :width].squeeze()).save(source)
        np.save(kernel, psfs[kind])
        runs = 2 if height * width < 2e6 else 1  # the first also compiles
        known, blind = (
            min(_seconds(source, work / f"{name} {flags[0]} {n}.tif", *flags) for n in range(runs))
            for flags in (("--psf", kernel), ("--blind",))
        )
        scores = {"with the PSF": f"{known:.2f}", "blind": f"{blind:.2f}"}
        yield Case("Seconds", name, scores | {"ratio": f"{blind / known:.1f}"})


def _seconds(source: Path, output: Path, *flags: object) -> float:
    start = time.perf_counter()
    run_command("deblur", source, "-o", output, *flags)
    return time.perf_counter() - start
