"""The training loop: seeded, and resumed from its checkpoint."""

import hashlib
import json
import math
from collections.abc import Sequence
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from rich.console import Console
from rich.progress import track
from torch import Tensor

from ..atomic import atomic_write
from ..checks import check_count
from ..denoisers.tnrd import SIGMA_RANGE, TNRD, run_stages
from .model import LearnedWeights
from .shapes import draw_shapes

PATCH = 60  # with its halo, a whole number of vector registers wide
_BATCH = 8
_SHAPES_SIDE = 128
_LEARNING_RATE = 0.015
_STEPS_BETWEEN_CHECKPOINTS = 250
_CHECKPOINT = {"format": "ddir-tnrd-checkpoint", "version": "1"}


def train(
    images: Sequence[Tensor],
    output: Path | str,
    *,
    steps: int = 20_000,
    stages: int = 8,
    shapes: int = 0,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: bool = False,
) -> None:
    """Learn to denoise `images`, each (H, W) on the 0–1 scale, and write the weights to `output`.

    `shapes` random piecewise-flat pictures join the images.

    An interrupted run leaves a checkpoint beside `output`. The same call goes on from it, and ends
    with the weights that an unbroken run gives.
    """
    check_count("steps", steps)
    check_count("stages", stages)
    check_count("seed", seed, least=0)
    check_count("shapes", shapes, least=0)
    _check_images(images)
    output = Path(output)
    if output.is_dir():
        raise ValueError(f"the output {output} is a folder; name a .safetensors file")
    generator = torch.Generator().manual_seed(seed)
    images = [*images, *(draw_shapes(_SHAPES_SIDE, generator) for _ in range(shapes))]
    model = LearnedWeights(stages).to(device)
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99))
    checkpoint = output.with_name(output.name + ".checkpoint")
    settings = {"steps": steps, "stages": stages, "seed": seed, "images": _fingerprint(images)}
    output.parent.mkdir(parents=True, exist_ok=True)
    first = _resume(checkpoint, settings, model, optimizer) if checkpoint.exists() else 0

    console = Console(stderr=True)
    for step in track(range(first, steps), "Training", console=console, disable=not progress):
        generator = torch.Generator().manual_seed(seed * 1_000_003 + step)
        clean, noisy, sigma = (part.to(device) for part in _draw_batch(images, generator))
        error = (run_stages(noisy, sigma, *model()) - clean) / sigma[:, None, None]
        optimizer.zero_grad()
        # The root gives smooth patches and strong noise their share of the gradient.
        (error.square().mean((1, 2)) + 1e-4).sqrt().mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.2)
        schedule = min((step + 1) / 100, (1 + math.cos(math.pi * step / steps)) / 2)
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * schedule
        optimizer.step()
        if (step + 1) % _STEPS_BETWEEN_CHECKPOINTS == 0:
            _save(checkpoint, settings, step + 1, model, optimizer)
    TNRD(*model()).save(output)
    checkpoint.unlink(missing_ok=True)


def _check_images(images: Sequence[Tensor]) -> None:
    if not images:
        raise ValueError("there are no images to train on")
    for number, image in enumerate(images):
        if image.ndim != 2 or min(image.shape) < PATCH:
            raise ValueError(
                f"training image {number} has shape {tuple(image.shape)}; "
                f"it must be grey and at least {PATCH}×{PATCH}"
            )
        if not (image.is_floating_point() and image.isfinite().all()):
            raise ValueError(f"training image {number} must be finite and floating point")
        if image.min() < -0.5 or image.max() > 1.5:
            raise ValueError(
                f"training image {number} runs from {image.min():g} to {image.max():g}; "
                "scale it to 0–1"
            )


def _draw_batch(images: Sequence[Tensor], generator: torch.Generator) -> tuple[Tensor, ...]:
    def below(limit: int) -> int:
        return int(torch.randint(limit, (), generator=generator))

    patches = []
    for _ in range(_BATCH):
        image = images[below(len(images))]
        top, left = (below(side - PATCH + 1) for side in image.shape)
        patch = image[top : top + PATCH, left : left + PATCH].rot90(below(4))
        patches.append(patch.T if below(2) else patch)
    clean = torch.stack(patches).float().cpu()
    low, high = map(math.sqrt, SIGMA_RANGE)
    strata = (torch.arange(_BATCH) + torch.rand(_BATCH, generator=generator)) / _BATCH
    sigma = (low + (high - low) * strata) ** 2
    noise = torch.randn(clean.shape, generator=generator)
    return clean, clean + sigma[:, None, None] * noise, sigma


def _fingerprint(images: Sequence[Tensor]) -> str:
    digest = hashlib.sha256()
    for image in images:
        digest.update(image.float().cpu().numpy().tobytes())
    return digest.hexdigest()[:16]


def _save(
    path: Path, settings: object, step: int, model: LearnedWeights, optimizer: torch.optim.Adam
) -> None:
    tensors = dict(model.state_dict())
    for name, parameter in model.named_parameters():
        tensors |= {f"{name}.{key}": value for key, value in optimizer.state[parameter].items()}
    metadata = _CHECKPOINT | {"settings": json.dumps(settings), "step": str(step)}
    with atomic_write(path) as file:
        file.write(safetensors.torch.save(tensors, metadata))


def _resume(
    path: Path, settings: object, model: LearnedWeights, optimizer: torch.optim.Adam
) -> int:
    remedy = "delete it, or choose another output"
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        tensors = safetensors.torch.load_file(path)
    except safetensors.SafetensorError as error:
        raise ValueError(f"the checkpoint {path} is damaged ({error}); {remedy}") from error
    if not _CHECKPOINT.items() <= metadata.items():
        raise ValueError(f"{path} is not a version 1 training checkpoint; {remedy}")
    if json.loads(metadata["settings"]) != settings:
        raise ValueError(
            f"the checkpoint {path} is of a run with {metadata['settings']}, "
            f"not {json.dumps(settings)}; {remedy}"
        )
    names = [name for name, _ in model.named_parameters()]
    model.load_state_dict({name: tensors[name] for name in names})
    state = {
        number: {key: tensors[f"{name}.{key}"] for key in ("step", "exp_avg", "exp_avg_sq")}
        for number, name in enumerate(names)
    }
    optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
    return int(metadata["step"])
