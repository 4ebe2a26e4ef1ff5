"""Train the specimen prior through the steps that use it, and then its refiner on their results.

python -m ddir_torch.training.specimen_prior {prior,refiner} OUTPUT --ndim 2 [--start WEIGHTS]
"""

import argparse
from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ..denoisers.specimen import MOST_STAGES, SpecimenPrior, SpecimenRefiner, specimen_prior
from ..kernels.padding import crop
from ..solver import photon_steps
from .specimen_measurements import Sizes, measurements

_PRIOR_SIZES = {
    2: Sizes((72, 72), (48, 48), (3, 3), 3, 3000, 240),
    3: Sizes((28, 44, 44), (20, 28, 28), (4, 2, 2), 1, 300, 180),
}
# Gradients flow through a few stages at a time. Some measurements then go on for a few more.
_FIRST_STAGES, _FURTHER_STAGES, _CHANCE_TO_GO_ON = (3, 7), 4, 0.55
_EARLY_WEIGHT = 0.25  # of all stages before the last, together
_MOMENTUM, _DECAY = 0.92, 0.02
_LARGEST_GRADIENT = 1.5  # a few measurements have ten times the usual norm

_REFINER_SIZES = {
    2: Sizes((80, 80), (64, 64), (4, 4), 16, 4000, 400),
    3: Sizes((24, 44, 44), (20, 36, 36), (4, 2, 2), 2, 480, 240),
}
_PATCHES = {2: (8, 1, 48, 48), 3: (4, 8, 28, 28)}  # in one step
_STEPS_FOR_EACH_BATCH = {2: 40, 3: 15}  # of measurements, which cost more to solve than to learn
_CHANCE_OF_A_FULL_RUN = 0.65


def train(
    network: SpecimenPrior | SpecimenRefiner, steps: int, rate: float, seed: int = 0
) -> Iterator[float]:
    """Improve `network` in place, and yield each step's loss."""
    random = np.random.default_rng(seed)
    if isinstance(network, SpecimenPrior):
        losses = _prior_losses(network, random)
        others = [network.biases, network.setting, network.lengths, network.momenta]
    else:
        losses, others = _refiner_losses(network, steps, random), [network.last]
    kernels = [value for value in network.parameters() if not any(value is x for x in others)]
    adam, momenta = (
        torch.optim.Adam(others, betas=(0.9, 0.98)),
        list(map(torch.zeros_like, kernels)),
    )
    for step, loss in zip(range(steps), losses, strict=False):
        network.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), _LARGEST_GRADIENT).isfinite():
            adam.param_groups[0]["lr"] = now = rate * min((step + 1) / 20, 1 - step / steps)
            adam.step()
            for kernel, momentum in zip(kernels, momenta, strict=True):
                _muon_step(kernel, momentum, now)
        yield loss.item()


@torch.no_grad()
def _muon_step(kernel: Tensor, momentum: Tensor, rate: float) -> None:
    """As `torch.optim.Muon`, whose bfloat16 takes a third of a CPU's training time."""
    assert kernel.grad is not None
    update = kernel.grad.lerp(momentum.lerp_(kernel.grad, 1 - _MOMENTUM), _MOMENTUM)
    update = update / update.norm().clamp(min=1e-7)
    for _ in range(5):  # Newton–Schulz steps, which bring all singular values near 1
        gram = update @ update.T
        update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
    kernel.mul_(1 - rate * _DECAY).sub_(update, alpha=0.2 * rate * max(kernel.shape) ** 0.5)


def _prior_losses(prior: SpecimenPrior, random: Generator) -> Iterator[Tensor]:
    for camera, scales, iterate, truth in measurements(prior, _PRIOR_SIZES[prior.ndim], random):
        stages = range(random.integers(*_FIRST_STAGES, endpoint=True))
        while True:
            errors = []
            for stage in stages:
                iterate = photon_steps.fitted(prior, camera, scales, iterate, None, stage)
                iterate = photon_steps.regularized(prior, camera, scales, iterate, stage + 1)
                errors.append(_error(crop(iterate.root, camera.margins).square(), truth).mean())
            yield errors[-1] + _EARLY_WEIGHT * torch.stack(errors[:-1]).mean()
            if stages.stop >= MOST_STAGES or random.random() > _CHANCE_TO_GO_ON:
                break
            iterate = photon_steps.Iterate._make(part.detach() for part in iterate)
            stages = range(stages.stop, stages.stop + _FURTHER_STAGES)


def _refiner_losses(refiner: SpecimenRefiner, steps: int, random: Generator) -> Iterator[Tensor]:
    """Each is 0 for a correction that changes nothing."""
    ndim = refiner.ndim
    prior = specimen_prior(ndim, torch.device("cpu"), torch.float32)
    batches = islice(_endings(prior, random), 1 + steps // _STEPS_FOR_EACH_BATCH[ndim])
    early, full = ([row for part in parts for row in part] for parts in zip(*batches, strict=True))
    count, *sides = _PATCHES[ndim]
    while True:
        pools = [full if random.random() < _CHANCE_OF_A_FULL_RUN else early for _ in range(count)]
        patches = torch.stack([_patch(x[random.integers(len(x))], sides, random) for x in pools])
        truth, root = patches[..., 0].float().square(), patches[..., 1].float()
        image = (root + refiner.correction(patches[..., 2:].float())[..., 0]).square()
        yield (_error(image, truth) - _error(root.square(), truth)).mean()


@torch.no_grad()
def _endings(prior: SpecimenPrior, random: Generator) -> Iterator[list[Tensor]]:
    """The true root, the root and the inputs, stacked last, at an early stage and the last."""
    for camera, scales, iterate, truth in measurements(prior, _REFINER_SIZES[prior.ndim], random):
        endings, early = [], random.integers(1, MOST_STAGES - 2)
        for stages in range(1, MOST_STAGES + 1):
            iterate = photon_steps.fitted(prior, camera, scales, iterate, None, stages - 1)
            if stages in (early, MOST_STAGES):
                inputs = photon_steps.refiner_inputs(camera.margins, scales, iterate, stages)
                known = [
                    x.reshape(inputs[0].shape)
                    for x in (truth.clamp(min=0).sqrt(), crop(iterate.root, camera.margins))
                ]
                endings.append(torch.stack([*known, *inputs], -1).half())
            iterate = photon_steps.regularized(prior, camera, scales, iterate, stages)
        yield endings


def _patch(values: Tensor, sides: list[int], random: Generator) -> Tensor:
    corner = random.integers(np.subtract(values.shape[:3], sides) + 1)
    part = values[tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))]
    part = part.flip([axis for axis in range(3) if random.random() < 0.5])
    return part.transpose(1, 2) if random.random() < 0.5 else part


def _error(image: Tensor, truth: Tensor) -> Tensor:
    """The logarithm of the relative squared error, with a floor so that easy cases do not rule."""
    axes = tuple(range(1, truth.ndim))
    squared = (image - truth).square().mean(axes) / (truth.square().mean(axes) + 1e-3)
    flux = (image - truth).mean(axes) / (truth.mean(axes) + 0.1)
    # Faint threads hardly add to that error, but they show. In the light's root they count.
    roots = (image + 0.1).sqrt() - (truth.clamp(min=0) + 0.1).sqrt()
    faint = roots.square().mean(axes) / (truth.mean(axes).clamp(min=0) + 0.1)
    return (squared + 0.002).log() + 0.5 * (faint + 0.002).log() + flux.square().log1p()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ddir_torch.training.specimen_prior")
    parser.add_argument(
        "network", choices=("prior", "refiner"), help="a refiner fits the shipped prior"
    )
    parser.add_argument("output", help="a safetensors file, written every 100 steps")
    parser.add_argument("--ndim", type=int, choices=(2, 3), required=True)
    parser.add_argument("--start", help="weights to go on from; a picture's can start a volume's")
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--rate", type=float, default=0.005)
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    torch.manual_seed(asked.seed)
    torch.set_flush_denormal(True)
    network, losses = (
        (SpecimenPrior if asked.network == "prior" else SpecimenRefiner)(asked.ndim),
        [],
    )
    if asked.start:
        network.load_state_dict(network.load(asked.start).state_dict(), strict=False)
    for step, loss in enumerate(train(network, asked.steps, asked.rate, asked.seed), 1):
        losses.append(loss)
        if step % 100 == 0 or step == asked.steps:
            network.save(asked.output)
            print(f"step {step}: loss {np.mean(losses[-100:]):.3f}", flush=True)


if __name__ == "__main__":
    main()
