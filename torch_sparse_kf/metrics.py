"""The metrics of `torch_sparse_kf.evaluation`, under their short path."""

from torch_sparse_kf.evaluation.metrics import coverage, nmse, psnr, ssim, support_recovery

__all__ = ["coverage", "nmse", "psnr", "ssim", "support_recovery"]
