"""The tables of the outlined objects alone, for which no model is needed."""

import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
from PIL import Image

from jcseg_jax.data.conversion import conversion_for
from jcseg_jax.data.images import encoded, render
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.no_data import with_missing
from jcseg_jax.data.rasters.decoding import pixel_size_of
from jcseg_jax.data.rasters.depth import volumes_in, voxel_size
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.rasters.slides import scene_at
from jcseg_jax.data.rasters.stacks import stack_in
from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.evaluation.pictures import small_overlay, with_numbers
from jcseg_jax.export import geotiff
from jcseg_jax.export.corrections import Corrections
from jcseg_jax.export.legend import Legend
from jcseg_jax.export.records import TABLE_NAMES
from jcseg_jax.export.tables import Tables, as_csv, intensities, mean_names, tables_of, with_column
from jcseg_jax.interactive.images import Images
from jcseg_jax.model.large_map import OVERVIEW_CELLS
from jcseg_jax.model.segmenter import Labelled
from jcseg_jax.objects.blocks import BAND_PIXELS, Packed, Rows, bands_of
from jcseg_jax.objects.finding import Finder
from jcseg_jax.objects.numbering import Numbering
from jcseg_jax.paint.masks import Files
from jcseg_jax.paint.state import State
from jcseg_jax.store.atomic import drafting
from jcseg_jax.store.outputs import OutputFolder, remove_empty


def volumes_at(path: Path, choice: str | None, size: PixelSize | None) -> np.ndarray | None:
    """`volumes_in` the stack of which that image is a slice."""
    stack = None if (part := Part.of(path)).slice is None else stack_in(part.file)
    return volumes_in(stack, part.file, choice, size) if stack else None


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
        self._folder.remove_ours(earlier := [root / name for name in self._folder.checksums])
        remove_empty(*{path.parent for path in earlier} - {root})

    def add(
        self, title: str, name: str, masks: Mapping[int, Files], report: Callable[[], None]
    ) -> int:
        """Takes the mask of one image, or those of a map's windows. Returns its number of objects.

        `name` is that of its pictures.
        """
        legend, reading, first = self._legend, self._images.reading, min(masks)
        raster, path = self._images.raster(first), self._images.files[first]
        scene = scene_at(path, self._size) if (part := Part.of(path)).window else None
        stored, shape = (scene, scene.shape) if scene else (raster, self._images.shape(first))
        conversion = conversion_for(raster, title, reading, insist=True)  # The page has shown it.
        painted = self._painted(masks)
        drawn = painted.drawn(shape, part.slice)
        assert drawn

        def window_of(rows: slice) -> Window:
            report()
            return Window.of((rows, slice(0, shape[1])))

        def bands() -> Iterator[np.ndarray]:
            for rows in bands_of(shape, BAND_PIXELS):
                missing = conversion.selected(
                    stored.read(window := window_of(rows)), reading
                ).missing
                yield self._labels(painted, window, shape, part.slice, missing)

        runs = Runs.of_bands(bands(), shape)

        def labels(rows: slice) -> np.ndarray:
            return runs.within(window_of(rows))

        def values(rows: slice) -> np.ndarray:
            return intensities(with_missing(stored.read(window_of(rows)), reading))

        finder, windows = Finder(legend.background), painted.drawn_windows
        objects = finder.objects(labels, shape, drawn=drawn, windows=windows)
        size = pixel_size_of(path) if scene or raster.is_map else raster.pixel_size or PixelSize()
        size = size.overridden(part.pixel_size(self._size))
        self._add_tables(title, labels, objects, size, values)
        whole = Window.whole(shape, OVERVIEW_CELLS if scene else math.inf)
        image = render(stored.read(whole), title, reading, conversion=conversion)
        overlay = small_overlay(image.rgb, runs.within(whole, False), legend.rgb, legend.background)
        self._write_pictures(name, overlay, objects, scene)
        return objects.count

    def add_volumes(
        self,
        title: str,
        volumes: np.ndarray,
        masks: Mapping[int, Files],
        report: Callable[[], None],
    ) -> int:
        """The same for a stack's slices. Outlines that lie on each other in them are one object."""
        images, legend, painted, count = self._images, self._legend, self._painted(masks), 0
        stack, shape = stack_in(Part.of(images.files[min(masks)]).file), images.shape(min(masks))
        outlined = {Part.of(images.files[index]).slice: index for index in masks}
        assert stack

        def stored(index: int) -> Raster:
            report()
            return with_missing(stack.read(index), images.reading)

        for frame, indices in enumerate(volumes.tolist()):
            if not (drawn := painted.drawn_through(shape, indices)):
                continue
            labels = Packed((len(indices), *shape), np.int16)
            for z, at in enumerate(indices):
                plane = self._labels(painted, Window.whole(shape), shape, at, stored(at).missing)
                labels[z : z + 1] = plane[None]

            def values(slab: slice, indices: list[int] = indices) -> np.ndarray:
                return np.array([intensities(stored(at)) for at in indices[slab]])

            size = voxel_size(stack, indices[0], self._size)
            finder = Finder(legend.background).in_volume(size.voxel)
            objects = finder.objects(labels.__getitem__, labels.shape, drawn=drawn)
            self._add_tables(
                title,
                labels.__getitem__,
                objects,
                size,
                values,
                frame if len(volumes) > 1 else None,
            )
            for z, at in enumerate(indices):
                if at in outlined:
                    image = images.rendered(outlined[at], images.raster(outlined[at]))
                    overlay = small_overlay(
                        image.rgb, labels[z : z + 1][0], legend.rgb, legend.background
                    )
                    name = Part(Path(title), at).path.with_suffix(".png").as_posix()
                    self._write_pictures(
                        name, overlay, objects(slice(z, z + 1))[0].__getitem__, None
                    )
            count += objects.count
        return count

    def save(self) -> None:
        for name, tables in zip(TABLE_NAMES, zip(*self._tables, strict=True), strict=True):
            self._folder.write(self._folder.root / name, as_csv(tables))

    def _painted(self, masks: Mapping[int, Files]) -> Corrections:
        parts = {Part.of(self._images.files[index]): files for index, files in masks.items()}
        return Corrections(
            {part: files.mask for part, files in parts.items()},
            {part: files.objects for part, files in parts.items()},
            self._legend,
        )

    def _labels(
        self,
        painted: Corrections,
        window: Window,
        shape: Size,
        index: int | None,
        missing: np.ndarray | None,
    ) -> np.ndarray:
        """The classes of the outlined objects in some rows."""
        labels = np.full(window.shape, self._legend.background, np.int16)
        if drawn := painted.drawn(shape, index):
            painted.applied(Labelled(window, labels, None), shape, index)
            labels[drawn(window.slices()[0]) == 0] = self._legend.background
        return labels if missing is None else np.where(missing, -1, labels)

    def _add_tables(
        self,
        title: str,
        labels: Rows,
        objects: Numbering,
        size: PixelSize,
        values: Rows,
        frame: int | None = None,
    ) -> None:
        names = mean_names(values(slice(0, 1)).shape[-1])
        by_class, by_object = tables_of(labels, objects, self._legend.names, size, values, names)
        tables = [{name: column[:-1] for name, column in by_class.items()}, by_object]
        if frame is not None:
            tables = [with_column(table, "frame", frame) for table in tables]
        self._tables.append(Tables(*(with_column(table, "image", title) for table in tables)))

    def _write_pictures(
        self, name: str, overlay: Image.Image, objects: Rows, scene: Scene | None
    ) -> None:
        folder, path = self._folder, self._folder.root / "objects" / name
        if scene:
            path = path.with_name(f"{path.stem.removesuffix('.tif')}.tif")
            with drafting(path) as draft:
                geotiff.write_rows(draft, scene, objects, name="object", kind=np.int32)
                folder.move_in(draft, path)
        else:
            overlay = with_numbers(overlay, numbers := objects(slice(None)))
            folder.write(path, encoded(Image.fromarray(numbers.astype(np.uint16)), "png"))
        folder.write(folder.root / "overlays" / name, encoded(overlay, "png"))
