"""Generated slides, as scanners and converters write them, and QuPath's annotations."""

import json

import numpy as np
import shapely
import tifffile

from tests.helpers import save

SHAPE, MICROMETRES, GLASS = (1024, 2048), 0.5, (242, 241, 244)
COLOURS = {"Stroma": (228, 160, 200), "Tumor": (140, 80, 170)}
NAMEPLATE = (0, 255, 0)  # all over the photos of the label and of the slide


def noisy(colours, grain, seed=0):
    """With detail of 4 micrometres."""
    height, width = colours.shape[:2]
    noise = np.random.default_rng(seed).integers(-grain, grain + 1, (height // 8, width // 8, 3))
    return (colours + noise.repeat(8, 0).repeat(8, 1)).clip(0, 255).astype(np.uint8)


def section(seed=0):
    """The left half is tissue, of which the top right quarter is tumour."""
    picture = noisy(np.full((*SHAPE, 3), GLASS), 1, seed)
    picture[:, :1024] = noisy(np.full((1024, 1024, 3), COLOURS["Stroma"]), 15, seed)
    picture[:512, 512:1024] = noisy(np.full((512, 512, 3), COLOURS["Tumor"]), 25, seed)
    return picture


def ring(outer=490, inner=260):
    """Stroma around a lumen of 0.26 mm, on glass, and which pixels are tissue."""
    rows, columns = np.ogrid[: SHAPE[0], : SHAPE[0]]
    distances = np.hypot(rows - 509, columns - 515)
    is_tissue = (inner < distances) & (distances < outer)
    stroma = noisy(np.full((*is_tissue.shape, 3), (170, 130, 195)), 30)
    return np.where(is_tissue[..., None], stroma, section()[:, 1024:]), is_tissue


def shrunk(values, factor):
    height, width = (side // factor for side in values.shape[:2])
    squares = values[: height * factor, : width * factor].reshape(height, factor, width, factor, -1)
    return squares.mean(axis=(1, 3)).round().astype(values.dtype)


def write_slide(
    path, values, kind="svs", size=MICROMETRES, compression="zlib", factors=(4, 16), quality=None
):
    """With a `quality`, in JPEG tiles."""
    path.parent.mkdir(parents=True, exist_ok=True)
    levels = [values, *(shrunk(values, factor) for factor in factors)]
    photo = np.full((96, 160, 3), NAMEPLATE, np.uint8)
    tiled = {"tile": (128, 128), "compression": compression, "photometric": "rgb"}
    tiled |= {"compression": "jpeg", "compressionargs": {"level": quality}} if quality else {}
    with tifffile.TiffWriter(path, ome=kind in ("ome", "channels")) as file:
        if kind == "svs":
            said = "Aperio Image Library v12.0.15\n{}|AppMag = 20" + f"|MPP = {size}" * bool(size)
            file.write(values, description=said.format("scan"), metadata=None, **tiled)
            file.write(shrunk(values, 32), description=said.format("thumbnail"), metadata=None)
            for level in levels[1:]:
                file.write(level, description=said.format("level"), metadata=None, **tiled)
            for name, flags in (("label", 1), ("macro", 9)):
                file.write(photo, description=said.format(name), subfiletype=flags, metadata=None)
        elif kind == "generic":
            unit = {"resolution": (1e4 / size,) * 2, "resolutionunit": "centimeter"} if size else {}
            for index, level in enumerate(levels):
                file.write(level, subfiletype=int(index > 0), metadata=None, **tiled, **unit)
            file.write(photo, metadata=None)
        else:
            file.write(photo, metadata={"Name": "Image0"})
            facts = {"PhysicalSizeX": size, "PhysicalSizeY": size, "Name": "labelled scan"}
            if kind == "channels":
                levels = [np.moveaxis(level, 2, 0) for level in levels]
                tiled["photometric"] = "minisblack"
                facts |= {"axes": "CYX", "Channel": {"Name": [*"ABCDEFG"[: values.shape[2]]]}}
            file.write(levels[0], subifds=len(factors), metadata=facts, **tiled)
            for level in levels[1:]:
                file.write(level, subfiletype=1, **tiled)
    return path


def feature(shape, name=None, kind="annotation", **properties):
    """As QuPath 0.4 and later write one."""
    if name:
        properties["classification"] = {"name": name, "color": [200, 0, 0]}
    geometry = shapely.geometry.mapping(shape)
    return {
        "type": "Feature",
        "geometry": geometry,
        "properties": {"objectType": kind} | properties,
    }


def write_features(path, features):
    return save(path, json.dumps({"type": "FeatureCollection", "features": features}))


def samples():
    """Four polygons of each class of the `section`."""
    corners = {
        "Tumor": [(540, 30), (790, 30), (540, 280), (790, 280)],
        "Stroma": [(30, 30), (280, 280), (540, 550), (790, 550)],
    }
    boxes = ((shapely.box(x, y, x + 200, y + 200), n) for n in corners for x, y in corners[n])
    return [feature(*box) for box in boxes]
