"""A batch whose set-up does not fit the memory."""

import pytest
import torch

import ddir_torch as ddir
from benchmarks.default_paths import PATHS


class Hungry(ddir.DataFidelity):
    def calibrate(self, operator, measurement, guess):
        if len(guess) > 2:
            raise torch.OutOfMemoryError
        return self, measurement


def test_the_joined_result_is_that_of_the_whole():
    work = PATHS["blur, circular"](6, 24)
    data = work.data.view(2, 3, 1, 24, 24).clone()
    data[1, 2, 0, 9, 9] = 50
    options = {"noise_std": torch.tensor([0.01, 0.03, 0.1]), "truth": data[:1], "initial": data}
    options |= {"weights": torch.rand(24, 24) + 0.5, "method": ddir.DDIR(), "max_iterations": 20}
    whole, joined = (
        ddir.reconstruct(work.operator, data, fidelity=ddir.BadPixels() + more, **options)
        for more in (ddir.DataFidelity(), Hungry())
    )
    assert joined.fidelity is None
    assert len(whole.iterations.unique()) > 1
    assert whole.faults["hot pixels"].any()
    ours, theirs = (
        vars(x) | {"fidelity": None, "history": vars(x.history)} for x in (joined, whole)
    )
    torch.testing.assert_close(ours, theirs)
    assert "6" in str(joined)


@pytest.mark.parametrize("needs_all", ["operator", "callback"])
def test_a_batch_that_cannot_be_split_says_so(needs_all):
    psf = ddir.gaussian_psf(1.0)
    blur = ddir.Blur(psf.expand(4, 1, -1, -1) if needs_all == "operator" else psf)
    callback = print if needs_all == "callback" else None
    with pytest.raises(torch.OutOfMemoryError, match="pass fewer"):
        ddir.reconstruct(blur, torch.rand(4, 1, 16, 16), fidelity=Hungry(), callback=callback)
