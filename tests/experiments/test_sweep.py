import csv

import numpy as np
import pytest
import torch
from skimage import data as samples
from skimage import metrics

import ddir_torch as ddir
from ddir_torch.experiments import sweep, write_csv

BLUR = ddir.Blur(ddir.gaussian_psf(1.2))
CAMERA = torch.from_numpy(samples.camera() / 255)
IMAGES = {
    "a": CAMERA[100:132, 200:232],
    "b": CAMERA[140:164, 250:290],
    "c": CAMERA[160:192, 230:262],
}
QUICK = {"method": ddir.DDIR(), "max_iterations": 20}


def unchanged(operator, data, delta):
    return data


def test_rows_are_ordered_and_equal_a_direct_call_scored_by_scikit_image(device):
    images = {name: image.to(device) for name, image in IMAGES.items()}
    rows = sweep(BLUR, images, [0.02, 0.01], {"ddir": QUICK}, details=True)
    order = [(row["image"], row["relative_noise"]) for row in rows]
    assert order == [(name, level) for name in "abc" for level in (0.02, 0.01)]
    for row in rows:
        truth = images[row["image"]]
        delta = (row["data"] - BLUR(truth)).norm().item()
        assert delta == pytest.approx(row["relative_noise"] * BLUR(truth).norm().item())
        assert row["delta"] == pytest.approx(delta)
        alone = ddir.reconstruct(BLUR, row["data"][0], delta=delta, truth=truth, **QUICK)
        assert row["iterations"] == alone.iterations
        assert row["status"] == ddir.Status(int(alone.status)).description
        torch.testing.assert_close(row["residual_curve"], alone.history.residual_norm)
        torch.testing.assert_close(row["error_curve"], alone.history.error)
        pair = truth.cpu().numpy(), alone.image.cpu().numpy()
        assert row["psnr"] == pytest.approx(metrics.peak_signal_noise_ratio(*pair, data_range=1))
        assert row["ssim"] == pytest.approx(metrics.structural_similarity(*pair, data_range=1))
        assert row["relative_error"] == pytest.approx(metrics.normalized_root_mse(*pair))


def test_noise_depends_on_seed_name_and_level_alone():
    def data(images, levels, seed=0):
        rows = sweep(BLUR, images, levels, {"x": unchanged}, seed=seed, details=True)
        return {(row["image"], row["relative_noise"]): row["data"] for row in rows}

    state, twins = torch.get_rng_state(), {"twin": IMAGES["c"], **IMAGES}
    together, alone = data(twins, [0.02, 0.01]), data({"c": IMAGES["c"]}, [0.01])
    torch.testing.assert_close(together["c", 0.01], alone["c", 0.01])
    assert not torch.allclose(together["c", 0.01], together["twin", 0.01])
    assert not torch.allclose(data(twins, [0.01], seed=1)["c", 0.01], alone["c", 0.01])
    assert torch.equal(state, torch.get_rng_state())


def test_one_shape_is_one_batch_and_no_method_can_spoil_the_next():
    shapes = []

    def vandal(operator, data, delta):
        shapes.append((*data.shape, *delta.shape))
        return data.zero_()

    methods = {"before": unchanged, "vandal": vandal, "after": unchanged}
    rows = sweep(BLUR, IMAGES, [0.03, 0.02, 0.01], methods)
    assert shapes == [(3, 2, 1, 32, 32, 3, 2), (3, 1, 1, 24, 40, 3, 1)]
    assert [row["psnr"] for row in rows[::3]] == [row["psnr"] for row in rows[2::3]]
    assert rows[0]["iterations"] is rows[0]["status"] is None


@pytest.mark.parametrize(
    ("entry", "keywords"),
    [
        (ddir.DDIR(tau=4), {"method": ddir.DDIR(tau=4)}),
        (ddir.TotalVariation(), {"denoiser": ddir.TotalVariation()}),
        (lambda x, sigma: ddir.Median()(x), {"denoiser": lambda x, sigma: ddir.Median()(x)}),
        ({}, {}),
    ],
)
def test_each_kind_of_entry_reaches_reconstruct(entry, keywords):
    (row,) = sweep(BLUR, IMAGES["a"], [0.01], {"x": entry}, details=True)
    expected = ddir.reconstruct(BLUR, row["data"], delta=row["delta"], **keywords)
    assert row["image"] == "0"
    torch.testing.assert_close(row["reconstruction"], expected.image)


def test_delta_is_given_or_estimated():
    image = CAMERA[100:196, 200:296]
    methods = {"solver": QUICK, "baseline": unchanged, "blind": {**QUICK, "delta": None}}
    given = [row["delta"] for row in sweep(BLUR, image, [0.02], methods)]
    withheld = [row["delta"] for row in sweep(BLUR, image, [0.02], methods, estimate_noise=True)]
    assert given[0] == given[1] != given[2]
    assert withheld == pytest.approx([given[2]] * 3)
    assert given[2] == pytest.approx(given[0], rel=0.1)


@pytest.mark.parametrize(
    "operator",
    [
        ddir.Blur(ddir.gaussian_psf(1.0), boundary="open"),
        ddir.Blur(torch.stack([ddir.gaussian_psf(s, radius=3)[None] for s in (0.8, 1.2)])),
        ddir.Radon(32, np.arange(0, 180, 6)),
        ddir.Fourier(),
        lambda x: x**2 + x,
    ],
    ids=["open", "psf for each image", "radon", "complex", "callable"],
)
def test_other_operators(operator):
    images = torch.stack([IMAGES["a"], IMAGES["c"]])[:, None]
    rows = sweep(operator, images, [0.01, 0.003], {"x": {"method": ddir.DDIR()}})
    assert len(rows) == 4
    assert min(row["psnr"] for row in rows) > 22


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"images": {}}, "images is empty"),
        ({"images": [CAMERA]}, "dict of tensors.*list"),
        ({"images": {"x": torch.ones(2, 1, 8, 8)}}, r"'x'.*one image.*\(2, 1, 8, 8\)"),
        ({"images": {"x": torch.ones(8, 8, dtype=torch.uint8)}}, "'x'.*uint8"),
        ({"images": {"x": torch.full((8, 8), torch.nan)}}, "'x'.*NaN"),
        ({"relative_noise": []}, "one or more"),
        ({"relative_noise": [0.1, 0.1]}, "different"),
        ({"relative_noise": [-0.1]}, "-0.1"),
        ({"methods": {}}, "methods is empty"),
        ({"methods": [ddir.DDIR()]}, "must be a dict"),
        ({"methods": {"x": ddir.DDIR}}, "'x'.*such as DDIR"),
        ({"methods": {"x": {"tau": 2}}}, "'x'.*tau"),
        ({"methods": {"x": lambda o, v, d: v[0]}}, "'x'.*shape"),
        ({"methods": {"x": lambda o, v, d: v.numpy()}}, "'x'.*ndarray"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"images": IMAGES, "relative_noise": [0.1], "methods": {"x": unchanged}}
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(BLUR, **arguments | change)


def test_progress_shows_names_as_plain_text(capsys):
    sweep(BLUR, IMAGES, [0.1], {"[/red]x": unchanged}, progress=True)
    shown = capsys.readouterr()
    assert "[/red]x" in shown.err
    assert "3/3" in shown.err
    assert not shown.out


def test_csv_keeps_numbers_and_disarms_formulas(tmp_path):
    names = ["=1+1.png", "@a", "-1", " +1", "'a", 'é, "$x_1$"\n']
    images = dict.fromkeys(names, IMAGES["a"])
    rows = sweep(BLUR, images, [0.1], {"x": unchanged}, details=True)
    write_csv([{**row, "gain": -1.5} for row in rows], tmp_path / "new" / "rows.csv")
    with (tmp_path / "new" / "rows.csv").open(encoding="utf-8", newline="") as file:
        stored = list(csv.DictReader(file))
    assert [row["image"] for row in stored] == [f"'{name}" for name in names[:5]] + names[5:]
    assert [float(row["psnr"]) for row in stored] == [row["psnr"] for row in rows]
    assert [stored[0][key] for key in ("gain", "iterations", "format_version")] == ["-1.5", "", "1"]
    assert "data" not in stored[0]
