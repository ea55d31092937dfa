"""A sample in a folder, with the files in which its points are answered.

Each round of points has its own files, so none that holds answers is ever written again.
"""

import json
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jcseg_jax.data.rasters.raster import decoding
from jcseg_jax.errors import InputError, abridged, check_version, counted
from jcseg_jax.export.tables import Table, as_csv
from jcseg_jax.sampling.sample import Sample
from jcseg_jax.sampling.sheets import as_layer, read_answers
from jcseg_jax.sampling.strata import refuse_too_few
from jcseg_jax.store.atomic import replacing, write_bytes
from jcseg_jax.store.outputs import exclusively

if TYPE_CHECKING:
    from jcseg_jax.model.sample_calibration import Origin
    from jcseg_jax.sampling.sources import Population

FORMAT_VERSION = 2
FILE_NAME, PAINTERS_ANSWERS = "sample.npz", "painter.csv"
_ON_MAPS, _IN_NIFTI = ("map_x", "map_y"), ("voxel_i", "voxel_j", "voxel_k", "voxel_t")


@dataclass(frozen=True)
class Facts:
    classes: list[str]
    images: list[str]
    unit: str  # of a pixel's side
    crs: str | None  # if all images are maps
    seed: int
    rounds: list[int]  # the number of points after each
    origin: "Origin | None" = None  # if a saved model was sampled
    optional: list[int] = field(default_factory=list)  # as a `Report` takes them
    dimensions: int = 2  # Three if the pool's areas are volumes. Version 1 had no such field.

    @property
    def quantity(self) -> str:
        return "volume" if self.dimensions == 3 else "area"

    @property
    def quantity_unit(self) -> str:
        return "pixels" if self.unit == "px" else self.unit + ("³" if self.dimensions == 3 else "²")


@dataclass(frozen=True, eq=False)
class SampleFolder:
    root: Path
    sample: Sample
    facts: Facts
    coordinates: np.ndarray  # of each pixel of the pool, on a map or in a NIfTI volume

    @classmethod
    def draw(cls, root: Path, population: "Population", count: int, seed: int) -> Self:
        _refuse_existing(names := [root / FILE_NAME, *_files_of_round(root, 0)])
        refuse_too_few(count, len({*population.names.values()}))  # before the long pass
        sample = Sample.of(population, count, seed, population.groups)
        crs, coordinates = population.coordinates(sample.pool)
        images, unit = [path.as_posix() for path in population.images], population.sizes[0].unit
        facts = Facts(population.classes, images, unit, crs, seed, [count], population.origin)
        facts = replace(facts, dimensions=population.dimensions)
        with exclusively(root):
            _refuse_existing(names)  # Another job may have been quicker.
            return cls(root, sample, facts, coordinates)._saved()

    @classmethod
    def extend(cls, root: Path, count: int) -> Self:
        """With no further points, it only writes those files again that were deleted."""
        cls.load(root)  # A wrong path must not become a folder.
        with exclusively(root):
            folder = cls.load(root)
            sample, rounds = folder.sample.more(count, folder.facts.seed), folder.facts.rounds
            if count:
                _refuse_existing(_files_of_round(root, len(rounds)))
                rounds = [*rounds, len(sample.drawn)]
            return cls(
                root, sample, replace(folder.facts, rounds=rounds), folder.coordinates
            )._saved()

    @classmethod
    def load(cls, root: Path) -> Self:
        if not (path := root / FILE_NAME).is_file():
            raise InputError(f"{root}: holds no sample. Give the --out of `jcseg sample`.")
        with decoding(path, "a sample"), path.open("rb") as file:
            arrays = np.load(file, allow_pickle=False)
            facts = json.loads(arrays["facts"].item())
            check_version(facts.pop("format_version"), FORMAT_VERSION, path)
            sample = Sample(arrays["pool"], arrays["drawn"], tuple(facts.pop("groups")))
            return cls(root, sample, Facts(**facts), arrays["coordinates"])

    @property
    def files(self) -> list[Path]:
        """The table and the layer of each round, whether they exist or not."""
        rounds = range(len(self.facts.rounds))
        return [path for index in rounds for path in _files_of_round(self.root, index)]

    def table(self) -> Table:
        """The points, with nothing that tells their predictions."""
        points = self.sample.points
        # These letters tell another sample's points from ours, and look like no date or number.
        number = zlib.crc32(points[: self.facts.rounds[0]].tobytes())
        letters = "".join("bcdfghjkmnpqrstz"[number >> shift & 15] for shift in (0, 4, 8, 12))
        places = self.coordinates[:, self.sample.drawn] if self.coordinates.size else ()
        return {
            "point": np.array([f"{letters}-{at + 1:04}" for at in range(len(points))], object),
            "image": np.array(self.facts.images, object)[points["image"]],
            "row": points["row"],
            "column": points["column"],
            **dict(zip(_ON_MAPS if self.facts.crs else _IN_NIFTI, places, strict=False)),
            "answer": np.full(len(points), "", object),
        }

    def answers(self, classes: Sequence[str], count: int) -> list[int | None]:
        """Those of the first `count` points."""
        points = self.table()["point"].tolist()
        files = filter(Path.exists, [*self.files, self.root / PAINTERS_ANSWERS])
        answers = read_answers(files, dict(zip(points, self.sample.places, strict=True)), classes)
        if missing := [point for point in points[:count] if point not in answers]:
            done = points.index(missing[0])
            raise InputError(
                f"{self.root}: there is no answer for {counted(len(missing), 'point')}: "
                f"{abridged(missing)}. In the column 'answer', write the class, or ? if you cannot "
                "tell." + f" Or stop here with --first {done}." * (done >= self.sample.strata)
            )
        return [answers[point] for point in points[:count]]

    def changed(self, **facts: Any) -> Self:
        """Classes and images may be renamed, and further classes may follow the predicted ones."""
        for points, sheet, _ in self._rounds():
            if sheet.is_file() and sheet.read_bytes() == as_csv([points]):
                sheet.unlink()  # Nobody has written into it, so it can take the new names.
        return replace(self, facts=replace(self.facts, **facts))._saved()

    def _rounds(self) -> Iterator[tuple[Table, Path, Path]]:
        """The points of each, and the paths of its table and its layer."""
        ends, table = self.facts.rounds, self.table()
        for index, rows in enumerate(map(slice, [0, *ends], ends)):
            sheet, layer = _files_of_round(self.root, index)
            yield {name: column[rows] for name, column in table.items()}, sheet, layer

    def _saved(self) -> Self:
        sample = self.sample
        head = {"format_version": FORMAT_VERSION, "groups": sample.group_names}
        facts = json.dumps(head | asdict(self.facts))
        with replacing(self.root / FILE_NAME) as file:
            np.savez_compressed(
                file,
                facts=facts,
                pool=sample.pool,
                drawn=sample.drawn,
                coordinates=self.coordinates,
            )
        for points, sheet, layer in self._rounds():
            if not sheet.exists():
                write_bytes(sheet, as_csv([points]))
            if self.facts.crs and not layer.exists():
                write_bytes(layer, as_layer(points, self.facts.crs, layer.stem))
        return self


def _files_of_round(root: Path, index: int) -> list[Path]:
    stem = f"points-{index + 1}" if index else "points"
    return [root / f"{stem}.csv", root / f"{stem}.gpkg"]


def _refuse_existing(paths: Sequence[Path]) -> None:
    for path in filter(Path.exists, paths):
        raise InputError(
            f"{path}: is in the way, and answers may depend on it. Move it, or choose another "
            "--out. `jcseg sample DIR --more N` adds points to a sample."
        )
