"""Time and peak memory of the whole `ddir` command, each run in a process of its own.

python -m benchmarks.files [PART...] [--device cuda] [--small] [--baseline CHECKOUT]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data as samples

SIGMA, VOLUME_SIGMAS = 1.5, (2, 1.5, 1.5)
DDIR = ("-m", "ddir_torch")

# A child's peak memory starts from its parent's size, so a small launcher stands in between.
LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


Rows = Iterator[tuple[str, Cost]]


def measure(*arguments: object, environment: dict[str, str] | None = None) -> Cost:
    command = [sys.executable, "-S", "-c", LAUNCHER, sys.executable, *map(str, arguments)]
    start = time.perf_counter()
    run = subprocess.run(
        command, env=os.environ | (environment or {}), capture_output=True, text=True, check=False
    )
    seconds = time.perf_counter() - start
    if run.returncode:
        raise SystemExit(f"{' '.join(command[5:])} failed:\n{run.stderr}")
    return Cost(seconds, int(run.stdout) * (1 if sys.platform == "darwin" else 1024) / 1e9)


def photograph(height: int, width: int, colour: bool = False, seed: int = 0) -> np.ndarray:
    """A sample photograph, mirrored out to any size, blurred, with 1% noise, in 8 bits."""
    scene = samples.astronaut() if colour else samples.camera()[..., None]
    scene = ndimage.gaussian_filter(scene.astype(np.float32), SIGMA, axes=(0, 1))
    scene = np.pad(scene, [(0, height), (0, width), (0, 0)], "symmetric")[:height, :width]
    noise = np.random.default_rng(seed).standard_normal(scene.shape, np.float32)
    return (scene + 2.55 * noise).round().clip(0, 255).astype(np.uint8).squeeze()


def specimen(shape: tuple[int, int, int]) -> np.ndarray:
    """Blurred beads, as a camera with an offset of 100 counts their photons."""
    rng = np.random.default_rng(0)
    beads = np.float32(3e4) * (rng.random(shape, np.float32) < 1e-3)
    light = ndimage.gaussian_filter(beads, VOLUME_SIGMAS) + 5
    return np.stack([(rng.poisson(plane) + 100).astype(np.uint16) for plane in light])


class Benchmark:
    def __init__(self, folder: Path, device: str, shrink: int, baseline: Path | None) -> None:
        self.folder, self.device, self.shrink, self.baseline = folder, device, shrink, baseline

    def deblur(
        self, source: Path, environment: dict[str, str] | None = None, blur: Sequence[object] = ()
    ) -> Cost:
        options = "-o", tempfile.mkdtemp(dir=self.folder), "--device", self.device
        blur = blur or ("--sigma", SIGMA)
        return measure(*DDIR, "deblur", source, *options, *blur, environment=environment)

    def race(self, work: str, source: Path, rounds: int) -> Rows:
        """The best of some rounds, in which the baseline takes turns with us."""
        versions: dict[str, dict[str, str]] = {work: {}}
        if self.baseline:
            there = {"PYTHONPATH": str(self.baseline.resolve()), "PYTHONSAFEPATH": "1"}
            versions["the same, with the baseline"] = there
        costs = [[self.deblur(source, each) for each in versions.values()] for _ in range(rounds)]
        yield from zip(versions, map(min, zip(*costs, strict=True)), strict=True)

    def one_file(self, height: int, width: int, colour: bool = False, rounds: int = 1) -> Rows:
        pixels = photograph(height // self.shrink, width // self.shrink, colour)
        path = self.folder / ("picture.png" if height * width <= 10**6 else "picture.tif")
        Image.fromarray(pixels).save(path)
        size = "×".join(map(str, pixels.shape[:2]))
        return self.race(f"one {size} {'colour' if colour else 'grey'} file", path, rounds)

    def help(self) -> Rows:
        yield "`ddir --help`", min(measure(*DDIR, "--help") for _ in range(3))

    def demo(self) -> Rows:
        def demo_with(cache: str) -> Cost:
            caches = {"XDG_CACHE_HOME": cache, "MPLCONFIGDIR": cache}
            return measure(*DDIR, "demo", "-o", self.folder, environment=caches)

        caches = [tempfile.mkdtemp(dir=self.folder) for _ in range(3)]
        yield "`import torch`", min(measure("-c", "import torch") for _ in caches)
        yield "`ddir demo`, empty caches", min(map(demo_with, caches))
        yield "`ddir demo`, again", min(map(demo_with, caches))

    def megapixel(self) -> Rows:
        return self.one_file(1000, 1000, rounds=5)

    def files(self) -> Rows:
        side = 256 // self.shrink
        for count in (64 // self.shrink, 640 // self.shrink):
            (folder := self.folder / f"{count} files").mkdir()
            for number in range(count):
                Image.fromarray(photograph(side, side, seed=number)).save(folder / f"{number}.png")
            yield from self.race(f"{count} grey files of {side}×{side}", folder, rounds=1)

    def pages(self) -> Rows:
        side = 256 // self.shrink
        for count in (64 // self.shrink, 640 // self.shrink):
            stack = np.stack([photograph(side, side, seed=number) for number in range(count)])
            tifffile.imwrite(self.folder / "stack.tif", stack)
            yield (
                f"a stack of {count} pages of {side}×{side}",
                self.deblur(self.folder / "stack.tif"),
            )

    def pixels(self) -> Rows:
        yield from self.one_file(2000, 2000)
        yield from self.one_file(5000, 8000)

    def colour(self) -> Rows:
        return self.one_file(4000, 6000, colour=True)

    def volume(self) -> Rows:
        shape = 64 // min(self.shrink, 4), 1024 // self.shrink, 1024 // self.shrink
        tifffile.imwrite(path := self.folder / "volume.tif", specimen(shape))
        blur = "--sigma", ",".join(map(str, VOLUME_SIGMAS))
        yield f"a volume of {'×'.join(map(str, shape))}", self.deblur(path, blur=blur)


PARTS: dict[str, Callable[[Benchmark], Rows]] = {
    name: getattr(Benchmark, name)
    for name in ("help", "demo", "megapixel", "files", "pages", "pixels", "colour", "volume")
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--small", action="store_true", help="tiny inputs, to check the script")
    parser.add_argument("--baseline", type=Path, help="another checkout, to race on pictures")
    asked = parser.parse_args()
    if asked.baseline and not (asked.baseline / "ddir_torch").is_dir():
        parser.error(f"{asked.baseline} is no checkout: it has no folder ddir_torch")
    if unknown := set(asked.parts) - set(PARTS):
        parser.error(f"unknown part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    print("| part | work | seconds | peak host memory, GB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(Path(folder), asked.device, 16 if asked.small else 1, asked.baseline)
        list(benchmark.one_file(512, 512))  # compiles the kernels
        for part in asked.parts or PARTS:
            for work, cost in PARTS[part](benchmark):
                print(
                    f"| {part} | {work} | {cost.seconds:.2f} | {cost.gigabytes:.2f} |", flush=True
                )


if __name__ == "__main__":
    main()
