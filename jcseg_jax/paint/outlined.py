"""The tables of the outlined objects alone, for which no model is needed."""

from pathlib import Path

import numpy as np
from PIL import Image

from jcseg_jax.data.images import encoded
from jcseg_jax.data.no_data import with_missing
from jcseg_jax.data.rasters.decoding import pixel_size_of
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.evaluation.pictures import small_overlay, with_numbers
from jcseg_jax.export.legend import Legend
from jcseg_jax.export.records import TABLE_NAMES
from jcseg_jax.export.tables import Tables, as_csv, intensities, mean_names, tables_of, with_column
from jcseg_jax.interactive.images import Images
from jcseg_jax.objects.numbering import Numbering
from jcseg_jax.paint.objects import Mask
from jcseg_jax.paint.state import MAX_VALUE, State
from jcseg_jax.store.outputs import OutputFolder


class OutlinedTables:
    """`root` gets them, and for each image an overlay and a picture of the tables' numbers."""

    def __init__(self, root: Path, images: Images, state: State, size: PixelSize | None) -> None:
        self._folder = OutputFolder(root, advice="Move them away, and try again.")
        self._images, self._size, self._tables = images, size, list[Tables]()
        classes = [entry for entry in state.active if entry.value != state.background]
        # All that is not outlined has the last class, which the tables leave out.
        names, values = [c.name for c in classes] + [""], [c.value for c in classes] + [0]
        colours = [entry.colour for entry in classes] + ["#000000"]
        self._legend = Legend(names, values, colours, len(classes), 0)
        self._folder.remove_ours(root / name for name in list(self._folder.checksums))

    def add(self, index: int, mask: Mask, title: str, picture_name: str) -> int:
        """Returns the number of its objects."""
        legend, stored = self._legend, self._images.raster(index)
        image, bands = (
            self._images.rendered(index, stored),
            with_missing(stored, self._images.reading),
        )
        table = np.full(MAX_VALUE + 2, legend.background, np.int16)
        table[legend.values] = range(len(legend.values))
        classes, numbers = mask.runs.labels(table), mask.objects.labels().clip(0)
        numbers[classes == legend.background] = 0
        labels = np.where(numbers > 0, classes, legend.background)
        if image.missing is not None:
            labels[image.missing] = -1
        objects = Numbering(numbers.__getitem__, numbers.shape, np.asarray, pixels=numbers.size)
        objects.classes[objects()] = labels

        def values(rows: slice) -> np.ndarray:
            return intensities(bands.crop((rows, slice(None))))

        window = Part.of(path := self._images.files[index]).window
        size = pixel_size_of(path) if stored.is_map else stored.pixel_size
        size = size or PixelSize()
        size = self._size._replace(ground=size.ground) if self._size else size
        names = mean_names(values(slice(0, 1)).shape[2])
        by_class, by_object = tables_of(
            labels.__getitem__, objects, legend.names, size, values, names, window=window
        )
        by_class = {name: column[:-1] for name, column in by_class.items()}
        self._tables.append(
            Tables(*(with_column(t, "image", title) for t in (by_class, by_object)))
        )
        overlay = small_overlay(image.rgb, labels, legend.rgb, legend.background)
        pictures = with_numbers(overlay, objects()), Image.fromarray(objects().astype(np.uint16))
        for place, picture in zip(("overlays", "objects"), pictures, strict=True):
            self._folder.write(self._folder.root / place / picture_name, encoded(picture, "png"))
        return objects.count

    def save(self) -> None:
        for name, tables in zip(TABLE_NAMES, zip(*self._tables, strict=True), strict=True):
            self._folder.write(self._folder.root / name, as_csv(tables))
