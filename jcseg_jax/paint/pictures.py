"""What the page is sent of an image: windows on it, its thumbnail, and its regions."""

import io
import threading
import zlib
from functools import lru_cache

import numpy as np
from PIL import Image

from jcseg_jax.data.rasters.window import Window
from jcseg_jax.errors import InputError
from jcseg_jax.session.images import Images

_LOSSLESS_CELLS, _THUMBNAIL, _KEPT_THUMBNAILS = 1_100_000, (192, 144), 1000
_MOST_REGION_CELLS, _SUPERPIXELS = 1_000_000, 2500


class Pictures:
    def __init__(self, images: Images) -> None:
        self._images, self._decoding = images, threading.Lock()
        self._decoded = lru_cache(1)(lambda index: Image.fromarray(images.read(index).rgb))
        self.thumbnail = lru_cache(_KEPT_THUMBNAILS)(self._thumbnail)

    def whole(self, index: int) -> Image.Image:
        with self._decoding:
            return self._decoded(index)

    def photo(self, index: int, window: Window) -> bytes:
        """Lossless unless it is large, since more contrast would show JPEG's blocks."""
        part, file = self._part(index, window), io.BytesIO()
        if window.rows * window.columns <= _LOSSLESS_CELLS or max(part.size) > 65_000:
            part.save(file, "png", compress_level=1)
        else:
            part.save(file, "jpeg", quality=95, subsampling=0)
        return file.getvalue()

    def regions(self, index: int, window: Window) -> tuple[np.ndarray, list[int]]:
        """Each cell's superpixel, and each region's parent in the hierarchy that sees colour."""
        from jcseg_jax.regions.proposals.search import selective_search  # Slow to import.

        if (cells := window.rows * window.columns) > _MOST_REGION_CELLS:
            raise InputError(f"Regions are found in {_MOST_REGION_CELLS:,} cells at most.")
        part = np.array(self._part(index, window))
        low, high = np.quantile(part[::4, ::4], [0.001, 0.999])
        # Edges are judged by grey levels, of which a dim image uses few.
        part = ((part - low) * (255 / max(high - low, 32))).clip(0, 255).astype(np.uint8)
        forest = selective_search(part, scale=50, min_size=max(12, cells // _SUPERPIXELS))
        return forest.superpixels.astype("<u2"), forest.parents[0].tolist()

    def _part(self, index: int, window: Window) -> Image.Image:
        picture, (top, left, rows, columns, step) = self.whole(index), window
        right = min(left + columns * step, picture.width)
        return picture.reduce(step, (left, top, right, min(top + rows * step, picture.height)))

    def _thumbnail(self, index: int) -> bytes:
        pixels, file = self._images.read(index).rgb, io.BytesIO()
        step = max(1, max(pixels.shape) // (8 * _THUMBNAIL[0]))
        picture = Image.fromarray(pixels[::step, ::step])
        picture.thumbnail(_THUMBNAIL)
        picture.save(file, "jpeg", quality=80)
        return file.getvalue()


def packed(plane: np.ndarray) -> bytes:
    return zlib.compress(np.ascontiguousarray(plane).data, 1)
