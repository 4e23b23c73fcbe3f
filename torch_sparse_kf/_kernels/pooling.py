"""Means over blocks and neighbourhoods of images `(B, C, H, W)`, which torch is slow at for a few channels."""

import numpy as np
from torch import Tensor

from torch_sparse_kf._kernels.dispatch import as_array, kernel, use_kernels, wants_gradient

_MOST_CHANNELS = 8


def can_pool(image: Tensor) -> bool:
    fits = image.ndim == 4 and image.shape[1] <= _MOST_CHANNELS and image.numel() > 0
    return fits and use_kernels(image) and not wants_gradient(image)


def block_means(image: Tensor, tall: int, wide: int) -> Tensor:
    means = image.new_zeros(*image.shape[:2], -(-image.shape[2] // tall), -(-image.shape[3] // wide))
    _block_means(as_array(image), tall, wide, means.numpy())
    return means


def local_means(image: Tensor) -> Tensor:
    means = image.new_empty(image.shape)
    _local_means(as_array(image), means.numpy())
    return means


@kernel
def _block_means(images: np.ndarray, tall: int, wide: int, means: np.ndarray) -> None:
    batch, channels, height, width = images.shape
    sums = np.zeros(means.shape[3] * wide, images.dtype)
    for plane in range(batch * channels):
        image = images[plane // channels, plane % channels]
        for i in range(means.shape[2]):
            rows, out = min(tall, height - i * tall), means[plane // channels, plane % channels, i]
            sums[:] = 0
            for row in range(i * tall, i * tall + rows):
                for j in range(width):
                    sums[j] += image[row, j]
            for offset in range(wide):
                for j in range(len(out)):
                    out[j] += sums[np.uintp(j * wide + offset)]
            for j in range(len(out)):
                out[j] /= images.dtype.type(rows * min(wide, width - j * wide))


@kernel
def _local_means(images: np.ndarray, means: np.ndarray) -> None:
    """Over 3 x 3 pixels, with repeated borders."""
    batch, channels, height, width = images.shape
    sums, nine = np.empty(width + 2, images.dtype), images.dtype.type(9)
    for plane in range(batch * channels):
        image = images[plane // channels, plane % channels]
        for i in range(height):
            above, here, below = image[max(i - 1, 0)], image[i], image[min(i + 1, height - 1)]
            out = means[plane // channels, plane % channels, i]
            for j in range(width):
                sums[j + 1] = above[j] + here[j] + below[j]
            sums[0], sums[width + 1] = sums[1], sums[width]
            for j in range(width):
                out[j] = (sums[j] + sums[j + 1] + sums[j + 2]) / nine
