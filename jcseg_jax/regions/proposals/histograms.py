"""The colour and texture histograms that Selective Search compares."""

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.runtime.kernels import njit

COLOUR_BINS = 25
TEXTURE_BINS = 10


@njit()
def colour_histograms(image: np.ndarray, superpixels: np.ndarray, count: int) -> np.ndarray:
    """(count, 75): 25 bins for each channel; rows sum to one."""
    histograms = np.zeros((count, 3 * COLOUR_BINS), np.float32)
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            for channel in range(3):
                level = np.int64(image[y, x, channel]) * COLOUR_BINS // 256
                histograms[superpixels[y, x], channel * COLOUR_BINS + level] += 1
    return histograms / histograms.sum(axis=1).reshape(-1, 1)


def texture_histograms(image: np.ndarray, superpixels: np.ndarray, count: int) -> np.ndarray:
    """(count, 240): 10 bins of Gaussian derivatives in 8 directions for each channel."""
    planes = np.pad(image.transpose(2, 0, 1), ((0, 0), (1, 1), (1, 1)), mode="edge")
    smooth = scipy.ndimage.gaussian_filter(planes, (0, 1, 1), output=np.float32, truncate=3)
    across = smooth[:, 1:-1, 2:] - smooth[:, 1:-1, :-2]
    down = smooth[:, 2:, 1:-1] - smooth[:, :-2, 1:-1]
    slopes = np.concatenate([across, down, across + down, across - down]).reshape(12, -1)
    steepest = np.maximum(slopes.max(axis=1), -slopes.min(axis=1))
    scales = (TEXTURE_BINS - 1e-3) / np.maximum(steepest, np.float32(1e-3))
    return _bin_slopes(slopes, scales, superpixels.ravel(), count)


@njit()
def _bin_slopes(
    slopes: np.ndarray, scales: np.ndarray, superpixels: np.ndarray, count: int
) -> np.ndarray:
    """A slope counts at its size in its own direction, and as zero in the opposite one."""
    middle = TEXTURE_BINS - 1
    signed = np.zeros((count, len(slopes), 2 * middle + 1), np.int32)
    for pixel in range(superpixels.size):
        for plane in range(len(slopes)):
            level = int(slopes[plane, pixel] * scales[plane])
            signed[superpixels[pixel], plane, middle + level] += 1
    histograms = np.zeros((count, len(slopes), 2, TEXTURE_BINS), np.float32)
    for superpixel in range(count):
        for plane in range(len(slopes)):
            for level in range(-middle, middle + 1):
                pixels = signed[superpixel, plane, middle + level]
                histograms[superpixel, plane, 0, max(level, 0)] += pixels
                histograms[superpixel, plane, 1, max(-level, 0)] += pixels
    flat = histograms.reshape(count, -1)
    return flat / flat.sum(axis=1).reshape(-1, 1)
