"""`python -m benchmarks.measured.manual docs` draws the pictures of the pages on photographs."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from skimage import data as samples

from .blind_simulated import shake
from .cameras import Shot, best_lucy, photograph
from .photographs import deblur, read
from .sheet import Case, write

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        work, folder = Path(scratch), Path(sys.argv[1])
        scene, psf = samples.camera()[40:324, 110:394] / 255, shake(15, np.random.default_rng(3))
        np.save(kernel := work / "psf.npy", psf)
        source, truth = photograph(scene, Shot(psf, jpeg_quality=85), work / "a", 0)
        pictures = {
            "input": read(source),
            "Richardson-Lucy at its best": best_lucy(read(source), psf, truth),
            "ddir": deblur(source, work, "--psf", kernel)[0],
        }
        write([Case("", "A JPEG", {}, pictures, (0, 255))], folder / "photographs.png")
        source, _ = photograph(scene, Shot(psf), work / "b", 0)
        pictures = {"input": read(source), "--blind": deblur(source, work, "--blind")[0]}
        write([Case("", "A shake", {}, pictures, (0, 255))], folder / "blind.png")
