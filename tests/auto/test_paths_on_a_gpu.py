"""Every default path on a pretended GPU, under the settings that GPU users have."""

import functools

import pytest
import torch

import ddir_torch as ddir
from benchmarks.default_paths import PATHS
from benchmarks.pretend_gpu import CUDA, pretend_gpu
from benchmarks.speed.gpu_counts import count

SIDE, STEPS = 32, 2
# A scanner's angles stay in float64 for CUDA's projectors; Apple's GPUs leave them on the host.
SCANNERS_ANGLES = tuple(
    f"float64 in operators/{function}"
    for function in (
        "fbp.py:filtered_back_projection",
        *(f"scanner.py:Scanner._{name}" for name in ("angles_for", "project", "back_project")),
    )
)


@functools.cache
def work_on(path):
    return PATHS[path](2, SIDE)


@pytest.fixture
def deterministic():
    """This also fills new tensors with NaN, which shows any that is read before it is written."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.usefixtures("deterministic")
@pytest.mark.parametrize("path", PATHS)
def test_a_path_follows_its_data_and_has_no_hazard(path):
    """Neither run may mix devices, though the default is the GPU and one has its data elsewhere."""
    work = work_on(path)
    with pretend_gpu(is_default=True):
        expected, _ = work.run("cpu", max_iterations=STEPS)
        assert expected.is_cpu
    with pretend_gpu(is_default=True) as counts:
        found, result = work.run(CUDA, max_iterations=STEPS)
        assert found.device == CUDA
    assert sorted(x for x in counts.hazards if not x.startswith(SCANNERS_ANGLES)) == []
    assert result is None or result.method == work.method
    assert (found - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize(("path", "side"), [("blur, open", 64), ("CT", 32)])
def test_a_batch_is_solved_in_the_memory_that_a_quarter_of_it_needs(path, side):
    work = PATHS[path](2, side)
    with pretend_gpu() as small:
        expected, _ = work.run(CUDA, max_iterations=1)
    large = work._replace(data=torch.cat([work.data] * 4))
    kept = 4 * 3 * (work.data.nbytes + expected.nbytes)  # a few copies of the data and the images
    with pretend_gpu(memory=small.memory + kept):
        found, _ = large.run(CUDA, max_iterations=1)
    assert (found - torch.cat([expected] * 4)).norm() < 1e-3 * found.norm()


@pytest.mark.parametrize(
    ("path", "launches"),
    [
        ("3-D blur", 150),
        ("3-D photons", 150),
        ("CT", 100),
        pytest.param(
            "cone", 100, marks=pytest.mark.xfail(strict=True, reason="it takes about 200")
        ),
    ],
)
def test_a_step_stays_within_its_launches(path, launches):
    assert 0 < count(work_on(path)).step.launches <= launches


@pytest.mark.parametrize(
    ("path", "given"),
    [
        ("blur, open", {"noise_std": 0.01, "fidelity": ddir.GaussianNoise()}),
        ("photons", {"fidelity": ddir.PoissonGaussian(1.0, 100.0, 2.0)}),
    ],
)
def test_a_given_noise_model_is_not_estimated(path, given):
    with pretend_gpu() as counts:
        work_on(path).run(CUDA, max_iterations=0, **given)
    assert not [name for name in counts.launches_by_function if name.endswith(":regress")]
