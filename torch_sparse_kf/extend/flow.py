"""Optical flow, for filters of images."""

from torch_sparse_kf.dynamics.flow import flow_step, local_mean, resized, shrunk, warp, warp_signal

__all__ = ["flow_step", "local_mean", "resized", "shrunk", "warp", "warp_signal"]
