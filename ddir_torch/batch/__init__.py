"""Reconstruction of many files: batched, resumable, and spread over ranks under torchrun."""

from ddir_torch.batch.deblurring_settings import Deblurring
from ddir_torch.batch.report import FileReport
from ddir_torch.batch.run import reconstruct_files
from ddir_torch.batch.tomography_settings import Tomography

__all__ = ["Deblurring", "FileReport", "Tomography", "reconstruct_files"]
