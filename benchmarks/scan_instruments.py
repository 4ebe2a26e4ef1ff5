"""What `ddir ct` makes of an instrument's flaws: `python -m benchmarks.scan_instruments [PNG]`.

The line integrals are exact, with 10,000 photons a ray. The PNG is the manual's picture.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .measured.scans import ct, psnr
from .phantoms import Phantom, random_phantom, with_photon_noise
from .simulated_scans import hardened, projections, propagated, write_nikon

_HALF_TURN, _TURN = np.arange(180.0), np.arange(0, 360, 4.0)
Row = tuple[str, str, str, tuple[np.ndarray, np.ndarray] | None]  # without and with the remedy


def solved(values: np.ndarray, work: Path, options: str) -> np.ndarray:
    np.save(work / "scan.npy", values)
    return ct(work / "scan.npy", work, *options.split()).image


def tilt(work: Path) -> Iterator[Row]:
    discs, size = random_phantom(52), 128

    def run(moved: float, options: str = "") -> tuple[float, np.ndarray]:
        centers = 65.35 + np.linspace(-moved, moved, 8)
        scan = np.array([discs.line_integrals(_HALF_TURN, size, center=c) for c in centers])
        slices = solved(with_photon_noise(scan), work, options)
        return min(psnr(one, discs.image(size)) for one in slices), slices[0]

    (upright, _), (ignored, before), (found, after) = run(0), run(2, "--tilt 0"), run(2)
    name = f"An axis that moves by ±2 cells; the worst slice (upright: {upright:.1f} dB)"
    yield name, f"{ignored:.1f} dB", f"{found:.1f} dB", (before, after)


def cones(work: Path) -> Iterator[Row]:
    balls, size, source = random_phantom(27, balls=True), 64, 128
    truth = balls.image(size, size)
    write_nikon(
        work / "nikon", projections(balls, -_TURN, size, size, source_distance=source), source
    )
    yield (
        "A Nikon folder of 64³, no flag",
        "",
        f"{psnr(ct(work / 'nikon', work).image, truth):.1f} dB",
        None,
    )
    beam = f"--cone --angles 0:360 --source-distance {source} --detector-distance 0"
    for name, flaw, ignoring in (
        ("its orbit 6 rows off the middle", {"offset": 6}, "--orbit-row 31.5"),
        ("its detector rolled by 3°", {"tilt": 3}, "--tilt 0"),
    ):
        scan = with_photon_noise(
            projections(balls, _TURN, size, size, source_distance=source, **flaw)
        )
        ignored, found = (
            psnr(solved(scan, work, f"{beam} {more}"), truth) for more in (ignoring, "")
        )
        yield f"The same cone with {name}", f"{ignored:.1f} dB", f"{found:.1f} dB", None


def hardening(work: Path) -> Iterator[Row]:
    radii = np.hypot(*np.indices((128, 128)) - 64)
    scan = with_photon_noise(hardened(random_phantom(52, count=0).line_integrals(_HALF_TURN, 128)))
    before, after = (solved(scan, work, options) for options in ("", "--beam-hardening auto"))
    without, with_it = (
        f"{1 - disc[radii < 10].mean() / disc[(radii > 46) & (radii < 49)].mean():.1%}"
        for disc in (before, after)
    )
    yield "A uniform disc in a beam of two energies; its cupping", without, with_it, (before, after)


def fringes(work: Path) -> Iterator[Row]:
    pores = random_phantom(40, 3, balls=True, count=30)
    values = np.r_[1, [-1] * 30] / 400
    fine = Phantom(2 * pores.centres, 2 * pores.radii, values / 2)
    passed = np.concatenate(
        [
            propagated(projections(fine, angles, 80, 192, center=96.5), 200, 20, 30, 0.002)
            for angles in np.split(_HALF_TURN, 9)
        ],
        axis=1,
    )
    scan = with_photon_noise(-np.log(passed.reshape(40, 2, -1, 96, 2).mean((1, 4))))
    truth = Phantom(pores.centres, pores.radii, values).image(96, 40)[18:22]
    some = "--angles 0:180 --line-integrals --slices 18:22"
    paganin = "--delta-beta 200 --energy 20 --propagation-distance 30 --cell-size 0.004"
    before, after = (solved(scan, work, f"{some} {more}") for more in ("", paganin))
    scores = [f"{psnr(slices, truth):.1f} dB" for slices in (before, after)]
    yield "A porous ball with Fresnel fringes", scores[0], scores[1], (before[2], after[2])


def draw(pairs: list[tuple[np.ndarray, np.ndarray]], path: Path) -> None:
    figure = Figure(figsize=(9, 1.85), dpi=100, layout="constrained")
    titles = "a tilted axis", "found", "beam hardening", "corrected", "fringes", "Paganin's filter"
    for number, axes in enumerate(figure.subplots(1, len(titles))):
        pair = pairs[number // 2]
        level = np.percentile(pair[number % 2 if number // 2 == 1 else 1], 95)
        axes.imshow(pair[number % 2], cmap="gray", vmin=-0.1 * level, vmax=1.25 * level)
        axes.set_title(titles[number], fontsize=10)
        axes.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    pictures = []
    print("| scan | without the remedy | with it |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for part in (tilt, cones, hardening, fringes):
            for *cells, pair in part(Path(folder)):
                print(f"| {' | '.join(map(str, cells))} |", flush=True)
                pictures += [pair] if pair else []
    if sys.argv[1:]:
        draw(pictures, Path(sys.argv[1]))
