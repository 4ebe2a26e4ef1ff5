import csv
import io

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import transform

import ddir_torch as ddir
from ddir_torch.cli import main
from ddir_torch.experiments import figures, markdown, paper, reproduce, sweep


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "new folder"
    assert main(["reproduce", "-o", str(folder), "--quick", "--device", "cpu"]) == 0
    return folder


def stored(folder, name):
    with (folder / f"{name}-quick.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", paper.EXPERIMENTS)
def test_the_command_writes_csv_markdown_and_figures(folder, name):
    experiment, rows = paper.EXPERIMENTS[name](4), stored(folder, name)
    assert len(rows) == 2 * len(experiment.images) * len(experiment.runs)
    assert {(row["format_version"], row["quick"]) for row in rows} == {("1", "True")}
    text = (folder / f"{name}-quick.md").read_text(encoding="utf-8")
    assert "cannot be compared" in text
    for row in rows:
        assert float(row["psnr"]) > 6.1  # a flat grey scores 6.02 dB on the blobs
        assert f"{float(row['psnr']):.2f} ({float(row['published_psnr']):.2f})" in text
    for image in experiment.images:
        for kind in ("pictures", "curves"):
            assert f"({name}-quick-{image}-{kind}.png)" in text
            with Image.open(folder / f"{name}-quick-{image}-{kind}.png") as picture:
                assert np.asarray(picture.convert("L")).std() > 10


def test_rows_meet_their_own_published_cell(folder):
    rows = {
        (row["image"], row["relative_noise"], row["method"], row["setting"]): row
        for row in stored(folder, "deblur")
    }
    row = rows["coins", "0.001", "ddir_tv", "fit"]
    assert [row[f"published_{m}"] for m in paper.MEASURES] == ["103", "0.07", "29.77", "0.8982"]


@pytest.mark.parametrize("name", paper.EXPERIMENTS)
def test_the_runs_cover_exactly_the_published_tables(name):
    e = paper.EXPERIMENTS[name](4)
    cells = {(i, level, method) for i in e.images for level in e.levels for method, _ in e.runs}
    assert cells == set(paper.published(name))


def test_the_printed_set_up_agrees_with_an_independent_numpy_run():
    e = paper.deblur(1)
    images = {name: e.images[name] for name in ("coins", "text")}
    rows = sweep(e.operator, images, [0.005], {"": e.runs["ddir_median", "printed"]})
    # That run drew other noise.
    assert [row["delta"] for row in rows] == pytest.approx([0.540697, 0.655129], rel=1e-5)
    assert [row["iterations"] for row in rows] == pytest.approx([30, 12], abs=1)
    assert [row["psnr"] for row in rows] == pytest.approx([27.555, 33.598], abs=0.03)


def test_unfiltered_iradon_is_the_scaled_adjoint():
    angles = np.linspace(1, 180, 60)
    radon = ddir.Radon(32, angles)
    sinogram = radon(torch.rand(32, 32, dtype=torch.float64))
    theirs = transform.iradon(sinogram.numpy().T, angles, 32, filter_name=None, circle=False)
    ours = paper.iradon_scale(60) * radon.adjoint(sinogram).numpy()
    assert np.linalg.norm(ours - theirs) < 0.02 * np.linalg.norm(theirs)


@pytest.mark.parametrize("gamma1", [1e-5, 2])  # the cap binds, or not
def test_scaled_constants_act_as_a_scaled_adjoint(gamma1):
    model = ddir.SquaredMagnitude(ddir.Radon(16, np.linspace(1, 180, 12)))

    class Scaled(ddir.Operator):
        def forward(self, images):
            return model(images)

        def vjp(self, image, residual):
            return 0.03 * model.vjp(image, residual)

    truth = torch.rand(16, 16, dtype=torch.float64)
    method = ddir.DDIR(gamma0=0.01, gamma1=gamma1)
    common = {"data": model(truth), "delta": 0, "iterations": 10, "initial": truth * 0 + 0.5}
    torch.testing.assert_close(
        ddir.reconstruct(model, method=paper.with_adjoint_scaled(method, 0.03), **common).image,
        ddir.reconstruct(Scaled(), method=method, **common).image,
    )


def test_distance_from_the_paper():
    rows = [
        {"psnr": 31, "published_psnr": 30, "iterations": 80, "published_iterations": 10},
        {"psnr": 27, "published_psnr": 30, "iterations": 5, "published_iterations": 10},
    ]
    assert markdown.distance(rows) == ("-1.00", "2.00", "2.00")
    assert markdown.distance([{**rows[0], "iterations": None}]) == ("+1.00", "1.00", "–")


@pytest.mark.parametrize("draw", [figures.pictures, figures.curves])
def test_names_stay_plain_text_in_figures(draw):
    name = r"$x_1^\nonsense$.png"  # as mathematics, it could not be drawn
    method = {"method": ddir.DDIR(), "iterations": 3}
    rows = sweep(ddir.Blur([[0.5, 0.5]]), torch.rand(8, 8), [0.1], {name: method}, details=True)
    figure = draw(name, [{**row, "setting": "printed"} for row in rows])
    figure.savefig(io.BytesIO(), format="png")
    assert figure.get_suptitle() == name


def test_the_function_runs_one_experiment_and_repeats_itself(folder, tmp_path):
    rows = reproduce(tmp_path, ["comparison"], quick=True)
    assert {path.name.split("-")[0] for path in tmp_path.iterdir()} == {"comparison"}
    assert [row["psnr"] for row in rows] == [float(r["psnr"]) for r in stored(folder, "comparison")]


def test_wrong_usage_is_one_line_and_writes_nothing(tmp_path, capsys):
    assert main(["reproduce", "deblur", "ct", "-o", str(tmp_path / "out")]) == 2
    assert capsys.readouterr().err == (
        "error: there is no experiment 'ct'; choose from deblur, comparison, phase_ct\n"
    )
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").write_text("mine")
    assert main(["reproduce", "-o", str(tmp_path / "file")]) == 2
    assert "is a file" in capsys.readouterr().err
