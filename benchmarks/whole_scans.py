"""The time and the memory of `ddir ct` on whole scans: `python -m benchmarks.whole_scans [PART]`.

Each run is a process of its own. The parts are `stacks` and `cones`.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .measured.scans import psnr
from .phantoms import random_phantom, with_photon_noise


def run(scan: np.ndarray, truth: np.ndarray, name: str, options: str, work: Path) -> None:
    np.save(work / "scan.npy", scan.astype(np.float32))
    (work / "out.npy").unlink(missing_ok=True)
    command = [sys.executable, "-m", "ddir_torch", "ct", "scan.npy", "-o", "out.npy"]
    # A child's peak starts from its parent's, so a small process starts the command.
    meter = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "r = resource.getrusage(resource.RUSAGE_CHILDREN); "
        "print(r.ru_utime + r.ru_stime, r.ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-c", meter, *command, *options.split()],
        cwd=work,
        env={"PYTHONPATH": str(Path(__file__).parents[1])} | os.environ,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, kilobytes = map(float, done.stdout.split())
    record = json.loads((work / "out.npy.ddir-report.jsonl").read_text().splitlines()[-1])
    score = psnr(np.load(work / "out.npy"), truth)
    warned = "; ".join(note for note in record["notes"] if "budget" in note)
    print(
        f"| {name} | {record['tiles']} | {seconds:.1f} | {kilobytes / 1e6:.2f} | {score:.1f} | "
        f"{warned} |",
        flush=True,
    )


def stacks(work: Path, cells: int = 512, views: int = 450) -> None:
    phantom = random_phantom(0.42 * cells)
    clean = phantom.line_integrals(np.arange(views) * 180 / views, cells, center=cells / 2 + 2.3)
    for count, options in ((4, "--memory-gb 0.25"), (40, "--memory-gb 0.25")):
        scan = np.stack([with_photon_noise(clean, seed=seed) for seed in range(count)])
        truth = np.broadcast_to(phantom.image(cells), (count, cells, cells))
        run(scan, truth, f"{count} × {cells} × {views} {options}", options, work)


def cones(work: Path) -> None:
    for size, budgets in ((16, [""]), (160, ["", "0.25", "0.25 --method fbp"])):
        phantom = random_phantom(0.42 * size, balls=True)
        clean = phantom.line_integrals(
            np.arange(0, 360, 3), size, source_distance=2 * size, rows=size
        )
        beam = f"--angles 0:360 --cone --source-distance {2 * size} --detector-distance 0"
        for budget in budgets:
            options = budget and f"--memory-gb {budget}"
            scan, truth = with_photon_noise(clean), phantom.image(size, size)
            run(scan, truth, f"A cone of {size}³ {options}", f"{beam} {options}", work)


if __name__ == "__main__":
    print("| scan | slabs | CPU seconds | peak GB | PSNR | warning |\n|---|---|---|---|---|---|")
    for part in sys.argv[1:] or ["stacks", "cones"]:
        with tempfile.TemporaryDirectory() as folder:
            {"stacks": stacks, "cones": cones}[part](Path(folder))
