"""Real processes: killed, interrupted, and started by torchrun."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy import ndimage
from skimage import data as samples

from benchmarks.phantoms import random_phantom, with_photon_noise
from ddir_torch.cli import main

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

COUNT = 24
# Room for one picture at a time, so that outputs appear one by one.
OPTIONS = ["--sigma", "1", "--device", "cpu", "--memory-gb", "0.004"]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    scene = ndimage.gaussian_filter(samples.camera() * 1.0, 1)
    scene += np.random.default_rng(0).normal(0, 2, scene.shape)
    for number in range(COUNT):
        np.save(folder / f"{number:02}.npy", scene[8 * number :, 200:][:96, :96])
    (folder / "bad.npy").write_text("not an array")
    return folder


@pytest.fixture(scope="module")
def expected(inputs, tmp_path_factory):
    output = tmp_path_factory.mktemp("expected")
    assert main(command(inputs, output)) == 1
    return results(output)


@pytest.fixture
def start():
    started = []

    def start(*arguments):
        loopback = "lo0" if sys.platform == "darwin" else "lo"
        process = subprocess.Popen(
            [sys.executable, "-m", *arguments],
            env=os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback},
            stderr=subprocess.PIPE,
            text=True,
            # A shell that runs the tests in the background has them ignore Ctrl-C.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.terminate()
        process.wait()


def command(inputs, output):
    return ["deblur", str(inputs), "-o", str(output), *OPTIONS]


def torchrun():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    return ["torch.distributed.run", "--nproc-per-node=2", *address, "-m", "ddir_torch"]


def results(output):
    return {path.name: np.load(path) for path in output.glob("*.npy")}


def times(output):
    return {path.name: path.stat().st_mtime_ns for path in output.glob("*.npy")}


def wait_for_outputs(process, output, count):
    while len(times(output)) < count:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)


def check_resumed(output, kept, expected):
    assert 0 < len(kept) < COUNT
    assert kept.items() <= times(output).items()
    assert set(os.listdir(output)) == {*expected, "ddir-report.jsonl"}
    for name, pixels in results(output).items():
        np.testing.assert_allclose(pixels, expected[name], atol=0.01)
    lines = Path(output, "ddir-report.jsonl").read_text().splitlines()
    records = [json.loads(line) for line in lines]
    assert [record["name"] for record in records] == [*sorted(expected), "bad.npy"]
    assert [record["status"] == "failed" for record in records] == [False] * COUNT + [True]
    return records


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
def test_a_stopped_process_is_resumed(inputs, expected, tmp_path, start, sent):
    process = start("ddir_torch", *command(inputs, tmp_path))
    wait_for_outputs(process, tmp_path, 3)
    process.send_signal(sent)
    _, printed = process.communicate()
    if sent == signal.SIGINT:
        assert process.returncode == 130
        assert printed.endswith("interrupted; run the same command again to resume\n")
        assert "Traceback" not in printed
    kept = times(tmp_path)
    assert main(command(inputs, tmp_path)) == 1
    check_resumed(tmp_path, kept, expected)


def test_two_ranks_equal_one_process_and_a_killed_rank_loses_nothing(
    inputs, expected, tmp_path, start
):
    launcher = start(*torchrun(), *command(inputs, tmp_path))
    wait_for_outputs(launcher, tmp_path, 4)
    children = psutil.Process(launcher.pid).children()
    [second] = [child for child in children if child.environ().get("RANK") == "1"]
    second.kill()
    launcher.communicate()
    assert launcher.returncode != 0
    kept = times(tmp_path)

    _, printed = start(*torchrun(), *command(inputs, tmp_path)).communicate()
    summary = f"{COUNT - len(kept)} done, {len(kept)} already up to date, 1 failed"
    assert printed.count(summary) == 1, printed
    records = check_resumed(tmp_path, kept, expected)
    assert {record["rank"] for record in records if record["name"] not in kept} == {0, 1}


def test_two_ranks_share_the_tiles_of_one_volume(tmp_path, start):
    rng = np.random.default_rng(0)
    volume = ndimage.gaussian_filter(rng.random((6, 24, 150)), 1) + rng.normal(
        0, 1e-3, (6, 24, 150)
    )
    np.save(tmp_path / "a.npy", volume)

    def command(output):
        options = ["--sigma", "1,1,1", "--device", "cpu", "--memory-gb", "0.006"]
        return ["deblur", str(tmp_path / "a.npy"), "-o", str(tmp_path / output), *options]

    assert main(command("alone.npy")) == 0
    launcher = start(*torchrun(), *command("shared.npy"))
    _, printed = launcher.communicate()
    assert launcher.returncode == 0, printed
    assert "rank 1: a.npy: solving 3 of its 6 tiles" in printed
    alone, shared = (np.load(tmp_path / name) for name in ("alone.npy", "shared.npy"))
    np.testing.assert_allclose(shared, alone, atol=1e-4)


def test_two_ranks_share_the_slabs_of_one_cone(tmp_path, start):
    balls, angles = random_phantom(13, 1, balls=True, count=8), np.arange(0, 360, 7.5)
    scan = balls.line_integrals(angles, 32, source_distance=64, rows=32)
    np.save(tmp_path / "a.npy", with_photon_noise(scan))

    def command(output):
        beam = "--cone --source-distance 64 --detector-distance 0 --angles 0:360"
        options = f"{beam} --device cpu --memory-gb 0.0065".split()
        return ["ct", str(tmp_path / "a.npy"), "-o", str(tmp_path / output), *options]

    assert main(command("alone.npy")) == 0
    launcher = start(*torchrun(), *command("shared.npy"))
    _, printed = launcher.communicate()
    assert launcher.returncode == 0, printed
    assert re.search(r"rank 1: a.npy: solving [1-9] of its \d slabs", printed)
    alone, shared = (np.load(tmp_path / name) for name in ("alone.npy", "shared.npy"))
    np.testing.assert_allclose(shared, alone, atol=1e-3 * alone.max())
