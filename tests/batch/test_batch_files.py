"""`reconstruct_files`: batching, tiles, resuming and what it will overwrite."""

import errno
import json
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as samples
from skimage.metrics import peak_signal_noise_ratio

import ddir_torch as ddir
from ddir_torch.batch import Deblurring, reconstruct_files
from ddir_torch.batch.memory import BYTES_PER_VALUE
from ddir_torch.batch.results.ledger import Ledger
from ddir_torch.io import npy

BLUR = Deblurring(sigma=1.0)


def picture(number, side=32):
    scene = samples.camera()[100 + 9 * number :, 200:][:side, :side]
    noise = np.random.default_rng(0).normal(0, 2, scene.shape)
    return (ndimage.gaussian_filter(scene * 1.0, 1) + noise).astype(np.float32)


def run(inputs="in", output="out", task=BLUR, **options):
    return reconstruct_files(inputs, output, task, device="cpu", **options)


def room_for(values):
    return (values + 0.5) * BYTES_PER_VALUE / 1e9


@pytest.fixture(autouse=True)
def _four_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for number in range(4):
        np.save(f"in/{number}.npy", picture(number))


@pytest.fixture
def solver(monkeypatch):
    """Records the shape of each batch, and calls `solver.before` with its data."""
    reconstruct = ddir.reconstruct

    def watched(operator, data, **options):
        watched.before(data)
        watched.shapes.append(tuple(data.shape))
        return reconstruct(operator, data, **options)

    watched.shapes, watched.before = [], lambda data: None
    monkeypatch.setattr(ddir, "reconstruct", watched)
    return watched


def test_equal_shapes_share_a_batch_and_give_what_they_give_alone(solver):
    np.save("in/1b.npy", picture(7, side=40))
    np.save("in/stack.npy", np.stack([picture(5), picture(6)]))
    run()
    assert solver.shapes == [(6, 1, 32, 32), (1, 1, 40, 40)]
    alone = ddir.reconstruct(ddir.Blur(ddir.gaussian_psf(1.0), "open"), torch.tensor(picture(6)))
    np.testing.assert_allclose(np.load("out/stack.npy")[1], alone.image, atol=0.05)


def test_the_batch_follows_the_memory(solver):
    run(memory_gb=room_for(3 * 32 * 32))
    assert [shape[0] for shape in solver.shapes] == [3, 1]


def test_reading_and_writing_go_on_while_a_batch_is_solved(solver, monkeypatch):
    read, written, read_pages, write = (
        threading.Event(),
        threading.Event(),
        npy.read_pages,
        npy.write,
    )
    solving_second = threading.Event()
    overlapped = []

    def watched_read(path, *arguments):
        if path.name == "2.npy":
            read.set()
        return read_pages(path, *arguments)

    def watched_write(*arguments):
        overlapped.append(solving_second.wait(20))
        write(*arguments)
        written.set()

    def during_second_batch(data):
        if len(solver.shapes) == 1:
            solving_second.set()
            overlapped.extend([read.wait(20), written.wait(20)])

    monkeypatch.setattr(npy, "read_pages", watched_read)
    monkeypatch.setattr(npy, "write", watched_write)
    solver.before = during_second_batch
    run(memory_gb=room_for(32 * 32))
    assert overlapped == [True] * 6


def test_out_of_memory_halves_the_batch_and_then_tiles(solver):
    def small_device(data):
        if data.numel() > 150 * 150 or len(data) > 1:
            raise torch.OutOfMemoryError("CUDA out of memory")

    np.save("large.npy", picture(0, side=200))
    solver.before = small_device
    assert not run().failed
    assert [shape[0] for shape in solver.shapes] == [1] * 4
    [record] = run("large.npy").records
    assert (record["converged"], record["tiles"]) == (True, 4)


def test_an_error_in_the_solver_fails_only_its_own_file(solver):
    def fussy(data):
        if (data == 12345).any():
            raise RuntimeError("no good")
        if (data == 54321).any():
            raise torch.OutOfMemoryError

    np.save("in/1.npy", np.full((32, 32), 12345.0))
    np.save("in/2.npy", np.full((32, 32), 54321.0))
    solver.before = fussy
    errors = [record["error"] and record["error"][:21] for record in run().records]
    assert errors == [None, "RuntimeError: no good", "out of memory, even w", None]
    assert sorted(os.listdir("out")) == ["0.npy", "3.npy", "ddir-report.jsonl"]


GAUSSIAN = ddir.gaussian_psf(1.5).numpy()
TILED = {
    "grey": (samples.camera()[:400, 60:460], GAUSSIAN, "open"),
    "colour": (samples.chelsea()[:200, :330], GAUSSIAN, "symmetric"),
    "flat half": (np.pad(samples.coins()[:150, :150], [(200, 0), (0, 0)]), GAUSSIAN, "open"),
    "box": (samples.camera()[100:400, 150:350], np.ones((9, 9)) / 81, "symmetric"),
    "streak": (samples.camera()[100:400, 150:350], np.eye(9) / 9, "symmetric"),
}


@pytest.mark.parametrize("case", TILED)
def test_tiles_match_the_whole_with_one_noise_estimate(case, solver):
    scene, psf, boundary = TILED[case]
    noise = np.random.default_rng(0).normal(0, 2, scene.shape)
    np.save("large.npy", ndimage.convolve(scene * 1.0, psf, axes=(0, 1)) + noise)
    task, channels = Deblurring(psf=psf, boundary=boundary), scene[0, 0].size
    [whole] = run("large.npy", "whole.npy", task).records
    [tiled] = run("large.npy", "tiled.npy", task, memory_gb=room_for(channels * 200**2)).records
    assert tiled["tiles"] > 1
    assert max(np.prod(shape) for shape in solver.shapes[1:]) <= channels * 200**2
    for name in ("noise_std", "delta", "residual_norm"):
        assert tiled[name] == pytest.approx(whole[name], rel=0.05)
    results = [np.load(name) for name in ("whole.npy", "tiled.npy")]
    scores = [peak_signal_noise_ratio(scene * 1.0, 1.0 * x, data_range=255) for x in results]
    assert scores[1] > scores[0] - 0.1
    # A seam would be a row or column whose error stands out from the whole picture's.
    for axis in (0, 1):
        errors = [((x - scene) ** 2).swapaxes(0, axis).reshape(x.shape[axis], -1) for x in results]
        assert (errors[1].mean(1) / errors[0].mean(1)).max() < 1.4


def test_the_report_has_one_versioned_record_for_each_input():
    run(noise_std=2.0)
    report = run(noise_std=2.5)
    stored = [json.loads(line) for line in report.path.read_text().splitlines()]
    assert stored == report.records
    assert [record["output"] for record in stored] == [f"{number}.npy" for number in range(4)]
    record = stored[0]
    assert (record["version"], record["converged"], record["noise_std"]) == (1, True, 2.5)
    assert (record["settings"]["sigma"], record["settings"]["noise_std"]) == (1.0, 2.5)
    assert record["delta"] == pytest.approx(2.5 * 32)
    assert 0.3 < record["residual_norm"] / record["delta"] < 1.2
    assert min(record["iterations"], record["seconds"]) > 0
    manual = (Path(__file__).parents[2] / "docs/files.md").read_text()
    assert [field for field in record if f"`{field}`" not in manual] == []


def test_a_second_run_redoes_only_what_is_missing_or_changed(solver):
    run()
    assert run().up_to_date == run(overwrite=True).up_to_date == 4
    os.remove("out/0.npy")
    np.save("in/1.npy", picture(9))
    os.utime("in/1.npy", ns=(1, 1))
    report = run()
    assert (report.up_to_date, report.failed) == (2, [])
    assert [shape[0] for shape in solver.shapes] == [4, 2]
    shutil.move("in", "moved")
    assert run("moved").up_to_date == 4


def test_every_setting_counts_as_a_change():
    shipped = ddir.TNRD.pretrained()
    changes = [
        {},
        {"task": Deblurring(sigma=1.1)},
        {"task": Deblurring(sigma=1.1, boundary="zeros")},
        {"task": Deblurring(psf=np.ones((3, 3)))},
        {"task": Deblurring(psf=torch.eye(3))},
        {"noise_std": 3},
        {"bounds": (0, None)},
        {"max_iterations": 3},
        {"method": ddir.PreconditionedDDIR(sharpness=0.5)},
        {"method": ddir.DDIR()},
        {"method": ddir.DDIR(tau=1.5)},
        {"denoiser": ddir.TotalVariation(0.1)},
        {"denoiser": ddir.TotalVariation(0.2)},
        {"denoiser": shipped},
        {"denoiser": ddir.TNRD(shipped.filters, shipped.influence / 2, shipped.reaction)},
        {"plot": True},
    ]
    options = {"max_iterations": 2}
    for change in changes:
        options |= change
        first, second = (run("in/0.npy", **options) for _ in range(2))
        assert (first.up_to_date, first.failed, second.up_to_date) == (0, [], 1), change


def test_only_its_own_untouched_results_are_replaced_unasked():
    run()
    Path("out/0.npy").write_text("edited by hand")
    report = run(noise_std=2)
    assert [record["name"] for record in report.failed] == ["0.npy"]
    assert "--overwrite" in report.failed[0]["error"]
    assert run(noise_std=2).failed
    assert Path("out/0.npy").read_text() == "edited by hand"
    assert run(noise_std=2, overwrite=True).up_to_date == 3
    assert np.load("out/0.npy").shape == (32, 32)


def test_another_input_with_the_same_name_size_and_time_is_not_mistaken_for_the_first():
    shutil.copy("in/1.npy", "0.npy")
    shutil.copystat("in/0.npy", "0.npy")
    assert not run("in/0.npy", "one.npy").failed
    assert run("0.npy", "one.npy").failed
    assert run("in/0.npy", "one.npy").up_to_date == 1
    report = run("0.npy", "one.npy", overwrite=True)
    assert [json.loads(report.path.read_text())] == report.records


def test_a_result_survives_its_input_going_bad_and_is_redone_once_that_is_mended():
    run()
    Path("in/0.npy").write_text("damaged")
    assert len(run().failed) == 1
    assert np.load("out/0.npy").shape == (32, 32)
    np.save("in/0.npy", picture(3))
    assert not run().failed
    np.testing.assert_allclose(np.load("out/0.npy"), np.load("out/3.npy"), atol=0.05)


def test_links_and_the_psf_are_never_overwritten():
    Path("out").mkdir()
    os.link("in/1.npy", "out/0.npy")
    with pytest.raises(ValueError, match="would overwrite the input"):
        run(overwrite=True)
    np.save("psf.npy", np.ones((3, 3)))
    with pytest.raises(ValueError, match="would overwrite the input"):
        run("in/0.npy", "psf.npy", Deblurring(psf="psf.npy"), overwrite=True)


def test_an_output_or_psf_inside_the_input_folder_is_not_an_input():
    np.save("in/psf.npy", np.ones((3, 3)))
    for _ in range(2):
        assert len(run("in", "in/out", Deblurring(psf="in/psf.npy"), max_iterations=2).records) == 4


def test_results_made_from_an_input_folder_are_skipped_within_it(capsys):
    run("in", "in/first", max_iterations=2)
    report = run("in", "in/second", max_iterations=2, progress=True)
    assert [record["name"] for record in report.records] == [f"{n}.npy" for n in range(4)]
    assert "skipped 4 result(s) of an earlier run" in capsys.readouterr().err
    assert len(run("in/first", "again", max_iterations=2).records) == 4
    Path("in").rename("moved")
    assert len(run("moved", "moved/third", max_iterations=2).records) == 4


def test_equal_names_from_several_places_do_not_collide():
    shutil.copytree("in", "other/in")
    report = run(["in/0.npy", "other/in/0.npy", "in/0.npy"])
    assert [record["output"] for record in report.records] == ["in/0.npy", "other/in/0.npy"]


def test_a_stack_goes_on_from_its_last_page(solver):
    def interrupt(data):
        if len(solver.shapes) == 2:
            raise KeyboardInterrupt

    np.save("stack.npy", np.stack([picture(number) for number in range(8)]))
    solver.before = interrupt
    with pytest.raises(KeyboardInterrupt):
        run("stack.npy", memory_gb=room_for(2 * 32 * 32))
    assert not Path("out/stack.npy").exists()
    solver.before, solver.shapes = lambda data: None, []
    run("stack.npy")
    assert [shape[0] for shape in solver.shapes] == [4]
    run("stack.npy", "whole.npy")
    np.testing.assert_allclose(np.load("out/stack.npy"), np.load("whole.npy"), atol=0.05)
    assert sorted(os.listdir("out")) == ["ddir-report.jsonl", "stack.npy"]


@pytest.mark.parametrize("writes_that_fit", range(1, 9))
def test_a_full_disk_stops_the_run_and_loses_nothing(monkeypatch, writes_that_fit):
    def fsync(descriptor, writes=iter(range(writes_that_fit))):  # noqa: B008
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"no room to write.*same command"):
            run(max_iterations=2)
    finished = [np.load(path) for path in Path("out").glob("*.npy")]
    report = run(max_iterations=2)
    assert (report.up_to_date, report.failed) == (len(finished), [])
    assert len(os.listdir("out")) == len(report.path.read_text().splitlines()) + 1 == 5


def test_a_stop_between_the_record_and_the_rename_keeps_the_old_result_ours(monkeypatch):
    def killed(self, target):
        raise KeyboardInterrupt

    run()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", killed)
        with pytest.raises(KeyboardInterrupt):
            run(noise_std=3)
    report = run(noise_std=3)
    assert (report.up_to_date, report.failed) == (0, [])


def test_two_runs_cannot_share_an_output():
    other_run = Ledger(Path("out/ddir-report.jsonl"))
    with other_run.locked(), pytest.raises(ValueError, match="another run"):
        run()


def test_a_report_from_a_later_release_is_left_alone():
    Path("out").mkdir()
    Path("out/ddir-report.jsonl").write_text('{"version": 2}\n')
    with pytest.raises(ValueError, match="version 2"):
        run()
    assert os.listdir("out") == ["ddir-report.jsonl"]
