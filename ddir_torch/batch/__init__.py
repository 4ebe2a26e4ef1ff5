"""Reconstruction of many files: batched, resumable, and spread over ranks under torchrun."""

from ddir_torch.batch.ct.settings import Tomography
from ddir_torch.batch.deblur.settings import Deblurring
from ddir_torch.batch.results.report import FileReport
from ddir_torch.batch.run import reconstruct_files

__all__ = ["Deblurring", "FileReport", "Tomography", "reconstruct_files"]
