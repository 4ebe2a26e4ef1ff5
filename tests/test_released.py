"""What the releases offered and stored keeps working. Each wrote its folder in `released/`.

A later `api.json` lists only the names that are new or have changed.
"""

import csv
import importlib
import inspect
import json
import os
import shutil
import tarfile
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import typer
from skimage import data as samples

import ddir_torch as ddir
from ddir_torch.cli import app, main
from ddir_torch.denoisers.specimen import SpecimenPrior, SpecimenRefiner
from ddir_torch.experiments import write_csv
from ddir_torch.training import loop, train

FIRST, SECOND = (Path(__file__).with_name("released") / name for name in ("be897d8", "09d97fc"))


def of_both(name):
    return [
        pytest.param(key, value, id=f"{release.name}-{key}")
        for release in (FIRST, SECOND)
        for key, value in json.loads((release / name).read_text("utf-8")).items()
    ]


SETTINGS = json.loads((FIRST / "settings.json").read_text())
CAMERA = torch.tensor(samples.camera()[100:124, 200:224]) / 255


@pytest.mark.parametrize(("name", "released"), of_both("api.json"))
def test_every_name_keeps_its_arguments_their_order_and_their_defaults(name, released):
    module, path = name.split(":")
    found = reduce(getattr, path.split("."), importlib.import_module(module))
    if released is None:
        return
    now = inspect.signature(found).parameters
    for place, (argument, kind, default) in enumerate(released):
        parameter = now[argument]
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (list(now)[place], parameter.kind.name) == (argument, kind)
        if default is not None:
            assert parameter.default is not parameter.empty
            assert default in ("…", repr(parameter.default))
    added = [now[name] for name in now.keys() - {argument for argument, *_ in released}]
    assert all(p.default is not p.empty or p.kind.name.startswith("VAR_") for p in added)


def test_the_statuses_keep_their_numbers():
    names = ["NOISE_LEVEL_REACHED", "ITERATION_LIMIT", "STALLED", "NOT_FINITE", "SETTLED"]
    assert [ddir.Status[name] for name in names] == [0, 1, 2, 3, 4]
    assert ddir.Status.DOUBTFUL == 5


@pytest.mark.parametrize(("command", "flags"), of_both("flags.json"))
def test_every_flag_is_still_there(command, flags):
    parameters = typer.main.get_command(app).commands[command].params
    assert set(flags) <= {flag for p in parameters for flag in (*p.opts, *p.secondary_opts)}


def test_weights_denoise_as_they_did():
    denoised = ddir.TNRD.load(FIRST / "weights.safetensors")(CAMERA, 0.1)
    np.testing.assert_allclose(denoised.detach(), np.load(FIRST / "denoised.npy"), atol=1e-5)


@pytest.mark.parametrize(("network", "inputs"), [(SpecimenPrior, 11), (SpecimenRefiner, 16)])
def test_specimen_weights_compute_what_they_did(network, inputs, tmp_path):
    with tarfile.open(SECOND / "specimen.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    planes = list(torch.arange(inputs * 128.0).sin().view(inputs, 1, 2, 8, 8))
    more = (torch.ones(1, 2), 1) if network is SpecimenPrior else ()
    found = network.load(tmp_path / f"{network.name}.safetensors")(planes, *more)
    np.testing.assert_allclose(found.detach(), np.load(tmp_path / f"{network.name}.npy"), atol=1e-5)


def test_training_goes_on_from_a_checkpoint(tmp_path, monkeypatch):
    shutil.copy(FIRST / "training.checkpoint", tmp_path)
    draw, batches = loop._draw_batch, []
    monkeypatch.setattr(loop, "_draw_batch", lambda *parts: batches.append(1) or draw(*parts))
    train([torch.tensor(samples.coins()[::4, ::4] / 255)], tmp_path / "training", steps=4, stages=1)
    assert len(batches) == 2
    resumed, unbroken = map(ddir.TNRD.load, (tmp_path / "training", FIRST / "weights.safetensors"))
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), atol=1e-4, rtol=0)


@pytest.fixture
def stopped_run(release, tmp_path, monkeypatch):
    """Done are a file, two pages of a stack of five, and a scan, or two tiles of a volume."""
    monkeypatch.chdir(tmp_path)
    with tarfile.open(release / "stopped_run.tar.gz") as archive:
        archive.extractall(filter="data")
    for report in tmp_path.glob("*/ddir-report.jsonl"):
        record = json.loads(report.read_text())
        modified = record["output_stamp"]["modified_ns"]  # an archive rounds it
        os.utime(report.with_name(record["output"]), ns=(modified, modified))


@pytest.mark.parametrize("release", [FIRST, SECOND], ids=lambda release: release.name)
@pytest.mark.usefixtures("stopped_run")
def test_a_stopped_run_resumes_from_its_report_and_its_pages(capsys):
    report = Path("out/ddir-report.jsonl")
    record = json.loads(report.read_text())
    pages = [np.load(path)["pixels"][..., 0] for path in sorted(Path("out").glob(".*/*/*.npz"))]
    assert main(["deblur", "in", "-o", "out", "--sigma", "1"]) == 0
    printed = capsys.readouterr().err
    assert "2 of 5 pages are done" in printed
    assert "1 done, 1 already up to date, 0 failed" in printed
    assert record.items() <= json.loads(report.read_text().splitlines()[0]).items()
    np.testing.assert_array_equal(tifffile.imread("out/stack.tif")[:2], pages)


@pytest.mark.parametrize("release", [SECOND])
@pytest.mark.usefixtures("stopped_run")
def test_a_stopped_volume_resumes_from_its_tiles(capsys):
    first = np.load(min(Path("tiles").glob(".*/*/*.npz")))["plane0"][:, :20, 0]
    command = "deblur volume.npy -o tiles/ --sigma 1,1,1 --memory-gb 0.0026"
    assert main(command.split()) == 0
    assert "1 of 3 tiles are done" in capsys.readouterr().err  # the middle one is always redone
    np.testing.assert_allclose(np.load("tiles/volume.npy")[0, :, :20], first, atol=1e-3)


@pytest.mark.parametrize("release", [FIRST])
@pytest.mark.usefixtures("stopped_run")
def test_a_finished_scan_is_up_to_date(capsys):
    assert main(["ct", "scan.npy", "-o", "slices/", "--center", "11"]) == 0
    assert "0 done, 1 already up to date, 0 failed" in capsys.readouterr().err


@pytest.mark.parametrize("command", SETTINGS)
def test_a_command_has_the_settings_that_it_had_so_its_results_stay(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("int.txt", np.outer([1, 2, 1], [1, 2, 1]))
    np.savetxt("box.txt", np.ones((2, 2)))
    np.savetxt("ang.txt", np.arange(0, 180, 6))
    Path(command.split()[1]).touch()  # the record of a failure has the settings too
    assert main([*command.split(), "-o", "out/"]) == 1
    assert json.loads(Path("out/ddir-report.jsonl").read_text())["settings"] == SETTINGS[command]


def test_a_sweep_writes_the_same_table(tmp_path):
    methods = {"ddir": {"method": ddir.DDIR()}, "wiener": ddir.wiener}
    blur = ddir.Blur(ddir.gaussian_psf(1.5))
    write_csv(ddir.sweep(blur, {"camera": CAMERA}, [0.01, 0.001], methods), tmp_path / "sweep.csv")
    now, then = (
        list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))
        for folder in (tmp_path, FIRST)
    )
    for new, old in zip(now, then, strict=True):
        assert list(new) == list(old)
        for column in ("image", "method", "iterations", "status", "format_version"):
            assert new[column] == old[column]
        assert float(new["psnr"]) == pytest.approx(float(old["psnr"]), abs=1e-3)
