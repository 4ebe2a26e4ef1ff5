"""How long the projectors and the tooth take, beside the first release.

That release is taken from this clone's history. Each runs in a process of its own.
"""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from .sheet import Case

_RELEASE, _ROOT = "be897d8", Path(__file__).parents[2]
_TIMER = """
import json, sys, tempfile, time, torch, ddir_torch as ddir
from ddir_torch.cli import main

def best(run, count):
    times = []
    for _ in range(count):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)

def pair(scanner, *shape):
    images = torch.rand(shape)
    return best(lambda: scanner.adjoint(scanner(images)), 3)

def tooth():
    fresh = tempfile.mkdtemp(dir=".")  # or a second run would find its work done
    assert main(["ct", sys.argv[1], "-o", fresh, "--device", "cpu"]) == 0

radon = ddir.Radon(512, torch.arange(360) / 2)
seconds = {"One slice of 512², 360 angles": pair(radon, 512, 512)}
seconds["A slice in a batch of 16"] = pair(radon, 16, 512, 512) / 16
turn = torch.arange(0, 360, 2)
seconds["128 parallel slices of 128², 180 angles"] = pair(
    ddir.Radon(128, turn, detectors=128), 128, 128, 128
)
if hasattr(ddir, "ConeBeam"):
    cone = ddir.ConeBeam(128, turn, source_distance=256, detectors=128, rows=128)
    seconds["A cone through the same 128³"] = pair(cone, 128, 128, 128)
seconds["ddir ct tooth.h5, for each of its 2 slices"] = best(tooth, 2) / 2
print(json.dumps(seconds))
"""


def cases(data: Path, work: Path) -> Iterator[Case]:
    now, before = _seconds(_ROOT, data, work), {}
    if subprocess.call(["git", "-C", _ROOT, "archive", _RELEASE, "-o", work / "old.zip"]):
        print(f"{_RELEASE} is left out: this is no clone with its history\n")
    else:
        shutil.unpack_archive(work / "old.zip", work / "old")
        before = _seconds(work / "old", data, work)
    for name, seconds in now.items():
        scores = {"now": f"{seconds:.3g}"}
        if name in before:
            scores |= {_RELEASE: f"{before[name]:.3g}", "speed-up": f"{before[name] / seconds:.1f}"}
        yield Case("Seconds for a forward and adjoint pair, and for the command", name, scores)


def _seconds(package: Path, data: Path, work: Path) -> dict[str, float]:
    command = [sys.executable, "-c", _TIMER, str(data.resolve() / "ct/tooth.h5")]
    settings = os.environ | {"PYTHONPATH": str(package)}
    seconds: dict[str, float] = json.loads(subprocess.check_output(command, cwd=work, env=settings))
    return seconds
