"""The random models, and training the prior for any model on them."""

from random import Random

import pytest
import torch
from skimage import data as samples

import ddir_torch as ddir
from ddir_torch.denoisers.schedule import GENERAL
from ddir_torch.denoisers.tnrd_files import shipped
from ddir_torch.training import general_prior, through_steps
from ddir_torch.training.random_models import KINDS, RandomModels

PICTURES = [torch.from_numpy(x[::4, ::4]) / 255 for x in (samples.camera(), samples.brick())]


@pytest.mark.parametrize("seed", range(3))
def test_the_models_products_are_those_of_autograd(seed):
    draw, generator = Random(seed), torch.Generator().manual_seed(seed)
    truth, direction = torch.rand(2, len(KINDS), 1, 16, 16, generator=generator)
    models = RandomModels([kind(16, draw) for kind in KINDS], truth)
    push, pull = models.linearize(truth)
    pushed = torch.func.jvp(models, (truth,), (direction,))[1]
    torch.testing.assert_close(push(direction), pushed)
    torch.testing.assert_close(pull(pushed), torch.func.vjp(models, truth)[1](pushed)[0])


@pytest.mark.xfail(strict=True, reason="0.5 dB worse on these two pictures")
def test_the_shipped_prior_ends_nearer_the_truth_than_the_one_that_it_started_from():
    def loss_of(name):
        tnrd = ddir.TNRD.load(shipped(name))
        prior = through_steps._Learning((tnrd.filters, tnrd.influence, tnrd.reaction), GENERAL)
        with torch.no_grad():
            return sum(general_prior._loss(prior, PICTURES, PICTURES, Random(n)) for n in (1, 2))

    assert loss_of("tnrd-any") < loss_of("tnrd-mixed")


def test_a_step_of_training_moves_the_weights(tmp_path):
    general_prior.train(PICTURES, tmp_path / "prior", steps=1)
    new, old = (ddir.TNRD.load(x).reaction for x in (tmp_path / "prior", shipped("tnrd-mixed")))
    assert 0 < (new - old).abs().max() < 0.01
