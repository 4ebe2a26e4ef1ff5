"""Zhang et al.'s FDnCNN, a deep denoiser that shows how the solver does with a stronger prior."""

from pathlib import Path

import h5py
import torch
from torch import Tensor, nn
from torch.nn import functional


class FDnCNN(nn.Module):
    """Twenty 3×3 convolutions from the image and a plane of σ to the clean image."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        with h5py.File(path) as file:
            for reference in file["net/layers"][()].flat:
                stored = file[reference].get("weights")
                if stored is not None and stored.dtype == object:
                    weight, bias = (torch.tensor(file[part][()]) for part in stored[()].flat)
                    weight[weight.abs() < 1e-20] = 0  # denormal numbers slow a CPU tenfold
                    self.weights.append(weight.reshape(bias.numel(), -1, 3, 3).mT.contiguous())
                    self.biases.append(bias.flatten())
        self.requires_grad_(False)

    def forward(self, images: Tensor, sigma: Tensor) -> Tensor:
        features = torch.cat([images, sigma.expand_as(images)], 1)
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            features = features.relu() if layer else features
            features = functional.conv2d(features, weight, bias, padding=1)
        return features
