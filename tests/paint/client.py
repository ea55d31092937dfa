"""Asks a painter what its page would."""

import json
import time
import uuid
import zlib

import numpy as np
from PIL import Image
from scipy import ndimage

from jcseg_jax.config.files import load_config
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.paint.opening import paint_folder


def discs(seed, side=128):
    """Red discs on a green ground, and the mask with the painter's first two values."""
    random, places = np.random.default_rng(seed), np.dstack(np.mgrid[:side, :side])
    centres = np.array([[32, 32], [96, 90], *random.integers(50, 80, (1, 2))])
    inside = (np.linalg.norm(places[:, :, None] - centres, axis=3) < 16).any(axis=2)
    colours = np.where(inside[..., None], [200, 60, 50], [60, 130, 70])
    return (colours + random.integers(-20, 20, colours.shape)).astype(np.uint8), 1 + inside


IMAGES, MASKS = zip(*map(discs, range(4)), strict=True)
QUICK = ("recipe=fast", "pixels.scale=1")
GROUND, DISC = [(70, 10), (120, 20)], [(24, 32), (40, 32)]
MORE_GROUND, OTHER_DISC = [(10, 100), (30, 120)], [(84, 96), (96, 96)]


class Refused(Exception):
    pass


class Client:
    def __init__(self, painter):
        self.painter, self.root = painter, painter.workspace.project.root

    @classmethod
    def on(cls, folder, overrides=QUICK, **options):
        return cls(paint_folder(folder, overrides=overrides, **options))

    def call(self, method, **arguments):
        head, self.buffers = self.painter.call(method, json.loads(json.dumps(arguments))).result()
        if "error" in head:
            raise Refused(f"{head['error']['kind']}: {head['error']['message']}")
        return json.loads(json.dumps(head["result"]))

    def planes(self, method, image, **arguments):
        window = self.call("image", image=image)["window"]
        self.result = self.call(method, image=image, windows=[window], **arguments)
        planes = (np.frombuffer(zlib.decompress(one), np.uint8) for one in self.buffers)
        return [plane.reshape(window["rows"], -1) for plane in planes]

    def edit(self, image, *edits):
        """The mask afterwards."""
        edits = [{"kind": one} if isinstance(one, str) else one for one in edits]
        return self.planes("edit", image, edits=[{"id": uuid.uuid4().hex} | e for e in edits])[0]

    def teach(self, image=0):
        return self.edit(image, brush(1, GROUND), brush(2, DISC))

    def predict(self, image):
        return next(iter(self.planes("predict", image)), None)

    def until(self, condition):
        deadline = time.monotonic() + 240
        while not condition(state := self.call("state")):
            assert time.monotonic() < deadline, state
            time.sleep(0.05)
        return state

    def job(self, kind, **options):
        self.call("start_job", kind=kind, **options)
        return self.until(lambda state: "outcome" in state["job"])["job"]

    def classes(self):
        return {one["name"]: one["value"] for one in self.call("state")["classes"]}


def brush(value, points, width=5):
    return {"kind": "brush", "value": value, "points": points, "width": width}


def mask_of(root, name):
    return np.array(Image.open(root / "masks" / name))


def as_training_reads(root):
    """The classes, and for each split the labels by the images' names."""
    dataset = load_dataset(load_config(root / "jcseg.yaml").data, root / "cache", 0)
    assert not dataset.problems
    return dataset.classes, {
        split: {one.name: one.read_labels(one.read_image().shape[:2]) for one in examples}
        for split, examples in dataset.splits.items()
    }


def contents(folder):
    files = (path for path in folder.rglob("*") if "jcseg-paint" not in path.parts)
    return {path: path.read_bytes() for path in files if path.is_file()}


def outline(value, inside, **more):
    """The edit that labels the true pixels of a whole image as one object, by a click amid them."""
    row, column = np.unravel_index(ndimage.distance_transform_edt(inside).argmax(), inside.shape)
    more = {"aims": [[column + 0.5, row + 0.5]]} | more
    window = {"top": 0, "left": 0, "rows": len(inside), "columns": inside.shape[1], "step": 1}
    runs = np.diff([0, *np.flatnonzero(np.diff(inside.ravel(), prepend=False)), inside.size])
    return {"kind": "object", "value": value, "window": window, "runs": runs.tolist()} | more


def numbers_of(root, name):
    path = root / "objects" / name
    return np.array(Image.open(path)) if path.exists() else None
