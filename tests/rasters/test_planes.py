"""Which of a file's planes are slices, channels or previews, and what their numbers are."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from PIL import Image

from jcseg_jax import InputError, Segmenter
from jcseg_jax.data.image_reading import ImageReading
from jcseg_jax.data.images import read_image
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.stacks import paired_slices, stack_in
from jcseg_jax.export.stacks import filming, write_stack
from tests.rasters.scenes import loaded, write_map

VALUES = np.random.default_rng(0).integers(0, 255, (6, 20, 30), np.uint8)
RAMP = np.arange(256, dtype=np.uint16) * 257


def saved(path, values, axes=None, **options):
    metadata = options.pop("metadata", {}) | ({"axes": axes} if axes else {})
    tifffile.imwrite(path, values, metadata=metadata, **options)
    return path


def as_by_default(path, values, **options):
    """What tifffile does with three or four slices, with a warning that it may change."""
    return saved(path, values, photometric="rgb", planarconfig="separate", **options)


def planes(paths):
    return np.array([PictureFile(path).decode(as_labels=True).values for path in paths]).squeeze()


@pytest.mark.parametrize(
    ("name", "shape"), [("a.tif", (3,)), ("a.tif", (4,)), ("a.tif", (2, 3)), ("a.ome.tif", (4,))]
)
def test_planes_that_may_be_slices_or_colours_are_asked_about(tmp_path, name, shape):
    path = as_by_default(tmp_path / name, VALUES[: np.prod(shape)].reshape(*shape, 20, 30))
    for read in (PictureFile(path).decode, lambda: stack_in(path, False)):
        with pytest.raises(InputError, match=rf"its {shape[-1]} planes the slices.*'ZYX'"):
            read()
    (first, *_) = stack_in(path, True) or [PictureFile(path).decode(pages_are_bands=True)]
    np.testing.assert_array_equal(first.values, VALUES[: shape[-1]].transpose(1, 2, 0))


def test_a_flat_mask_tells_that_the_planes_are_channels(tmp_path):
    as_by_default(tmp_path / "a.tif", VALUES[:3]), saved(tmp_path / "b.tif", VALUES[0] % 2)
    data = {"classes": ["a", "b"], "holdout": 0, "train": {"images": "a.tif", "labels": "b.tif"}}
    dataset = loaded(tmp_path, **data)[0]
    for image in (
        dataset.splits["train"][0].read_image(),
        read_image(tmp_path / "a.tif", dataset.reading),
    ):
        np.testing.assert_array_equal(image, VALUES[:3].transpose(1, 2, 0))
    as_by_default(tmp_path / "b.tif", VALUES[:3] % 2)
    with pytest.raises(InputError, match="its 3 planes the slices"):
        loaded(tmp_path, **data)


@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_the_answers_and_ordinary_colour_tiffs_are_read(tmp_path):
    path, colours = tmp_path / "a.tif", VALUES[:3].transpose(1, 2, 0)
    for write in (
        lambda: saved(path, colours),
        lambda: saved(path, VALUES[:3], "CYX", photometric="minisblack"),
        lambda: as_by_default(path, VALUES[:3], axes="SYX"),
        lambda: write_map(path, colours, None, None, photometric="RGB", interleave="band"),
    ):
        write()
        assert not stack_in(path, False)
        np.testing.assert_array_equal(PictureFile(path).decode().values, colours)
    assert len(stack_in(saved(path, VALUES[:4], "ZYX", photometric="minisblack"), False)) == 4


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("way", ["three", "four", "trailing axis", "channels last"])
def test_a_stacks_masks_are_its_slices(tmp_path, way, compression):
    values = VALUES[: {"three": 3, "four": 4}.get(way)]
    image, mask = saved(tmp_path / "a.tif", values, "ZYX", imagej=True), tmp_path / "b.tif"
    if len(values) < 6:
        as_by_default(mask, values, compression=compression)
    else:
        values = values[..., None] if way == "trailing axis" else np.stack([values, ~values], -1)
        saved(mask, values, compression=compression)
    masks = [mask for _, mask in paired_slices(image, mask, False)]
    np.testing.assert_array_equal(planes(masks), values.squeeze())


def test_slices_are_paired_by_their_axes(tmp_path):
    values = VALUES.reshape(2, 3, 20, 30)
    image = saved(tmp_path / "a.tif", values.swapaxes(0, 1), "ZTYX", ome=True)
    mask = saved(tmp_path / "b.tif", values, "TZYX", imagej=True)
    np.testing.assert_array_equal(
        *map(planes, zip(*paired_slices(image, mask, False), strict=True))
    )
    with pytest.raises(InputError, match="same axes"):
        paired_slices(image, saved(mask, values, photometric="minisblack"), False)


def test_an_ome_thumbnail_is_no_slice(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif", ome=True) as file:
        file.write(VALUES[0, ::2, ::2], metadata={"Name": "macro image"})
        file.write(VALUES[0], metadata={"PhysicalSizeX": 2})
    raster = stack_in(path) or PictureFile(path).decode()
    assert (raster.values.shape, raster.pixel_size.width) == ((20, 30, 1), 2)


def ome_set(folder, channels):
    """A file for each of two slices."""
    entries = "".join(
        f'<TiffData FirstZ="{z}" FirstC="{c}" IFD="{c}" PlaneCount="1">'
        f'<UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(2)
        for c in range(channels)
    )
    sizes = f'SizeX="30" SizeY="20" SizeC="{channels}" SizeZ="2" SizeT="1" PhysicalSizeX="2"'
    pixels = f'<Pixels DimensionOrder="XYCZT" Type="uint8" {sizes}>{entries}</Pixels>'
    for z in range(2):
        text = f'<OME UUID="urn:uuid:{z}"><Image>{pixels}</Image></OME>'
        tifffile.imwrite(
            folder / f"{z}.ome.tif", VALUES[z:][:channels], description=text, metadata=None
        )
        yield folder / f"{z}.ome.tif"


def test_a_file_of_an_ome_set_is_read_alone_unless_that_mixes_channels(tmp_path):
    for z, path in enumerate([*ome_set(tmp_path, 1)]):
        raster = PictureFile(path).decode()
        assert (raster.values[..., 0] == VALUES[z]).all() and raster.pixel_size.width == 2
    with pytest.raises(InputError, match="part of an OME stack"):
        stack_in(max(ome_set(tmp_path, 2)))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("slices", ["slices=6\n", ""])
def test_labels_keep_imagejs_unit(tmp_path, encoding, slices):
    text = f"ImageJ=1.54f\nimages=6\n{slices}unit=\N{MICRO SIGN}m\n".encode(encoding)
    tifffile.imwrite(tmp_path / "a.tif", VALUES, description=text, metadata=None, resolution=(2, 2))
    write_stack(tmp_path / "b.tif", stack_in(tmp_path / "a.tif"), iter(VALUES), None)
    assert [raster.pixel_size.metres for raster in stack_in(tmp_path / "b.tif")] == [
        (5e-7,) * 2
    ] * 6


@pytest.mark.parametrize("axes", ["ZYX", "YX"])
def test_labels_keep_each_ome_positions_size(tmp_path, axes):
    with tifffile.TiffWriter(tmp_path / "a.tif", ome=True) as file:
        for side in (1, 2, 3):
            facts = {"axes": axes, "PhysicalSizeX": side, "PhysicalSizeXUnit": "\N{MICRO SIGN}m"}
            file.write(VALUES[:2] if "Z" in axes else VALUES[0], metadata=facts)
    like = stack_in(tmp_path / "a.tif")
    write_stack(tmp_path / "b.tif", like, iter(VALUES[: len(like)]), np.eye(3, dtype=np.uint8))
    written = [*stack_in(tmp_path / "b.tif")]
    assert [raster.pixel_size.width for raster in written] == sorted([1, 2, 3] * (len(like) // 3))
    np.testing.assert_array_equal(
        [raster.values[..., 0] for raster in written], VALUES[: len(like)]
    )


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (VALUES[0], {"photometric": "miniswhite"}),
        (VALUES[0] * np.uint16(9), {"photometric": "miniswhite"}),
        (VALUES[0] // 16, {"photometric": "miniswhite", "bitspersample": 4}),
        (VALUES[0], {"colormap": [0 * RAMP, RAMP, 0 * RAMP]}),
        (VALUES[0], {"colormap": [RAMP[::-1]] * 3}),
    ],
)
def test_a_lookup_table_shows_the_numbers_and_does_not_change_them(tmp_path, values, options):
    path = saved(tmp_path / "a.tif", values, **options)
    whole, scene = PictureFile(path).decode(), Scene(path).read()
    for raster in (whole, scene):
        stored = raster.crop(np.s_[2:, :]).as_stored()
        assert stored.palette is None and np.array_equal(stored.values[..., 0], values[2:])
    if values.dtype == np.uint16:
        np.testing.assert_array_equal([whole.values, scene.values], [~values[..., None]] * 2)


@pytest.mark.parametrize("table", [{"photometric": "miniswhite"}, {"colormap": [RAMP[::-1]] * 3}])
def test_a_model_reads_imagejs_numbers_whatever_table_shows_them(tmp_path, table):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, VALUES[0], description="ImageJ=1.54f\n", metadata=None, **table)
    np.testing.assert_array_equal(read_image(path)[..., 0], VALUES[0])
    older = Segmenter.load(Path(__file__).parents[1] / "saved" / "version_7").inputs.reading
    shown = read_image(path, ImageReading(sees_imagej_tables=older.sees_imagej_tables))
    np.testing.assert_array_equal(shown[..., 0], ~VALUES[0])


def test_a_palette_of_colours_is_measured_by_them(tmp_path):
    Image.fromarray(VALUES[:3].transpose(1, 2, 0)).quantize().save(tmp_path / "a.tif")
    assert PictureFile(tmp_path / "a.tif").decode().as_stored().palette is not None


def film(path, values, form, turn=None, aspect=None):
    codec = "ffv1" if path.suffix == ".mkv" else "png"
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, 10, width=30, height=20, pix_fmt=form)
        if turn:
            stream.set_display_rotation(turn[0], hflip=turn[1])
        if aspect:
            stream.codec_context.sample_aspect_ratio = aspect
        container.mux(stream.encode(av.VideoFrame.from_ndarray(values, form)) + stream.encode())
    return stack_in(path, True)


@pytest.mark.parametrize("form", ["gray16le", "gray12le", "gbrp16le", "gbrp12le"])
def test_a_deep_video_keeps_its_numbers(tmp_path, form):
    values = (VALUES[0] if "gray" in form else VALUES[:3].transpose(1, 2, 0)) * np.uint16(13)
    np.testing.assert_array_equal(
        film(tmp_path / "a.mkv", values, form).read(0).values.squeeze(), values
    )


@pytest.mark.skipif(
    not hasattr(av.VideoStream, "set_display_rotation"), reason="needs a newer PyAV"
)
@pytest.mark.parametrize("is_mirrored", [False, True])
@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_a_video_is_turned_and_mirrored_as_it_is_played(tmp_path, degrees, is_mirrored):
    video = film(tmp_path / "a.mov", VALUES[0], "gray", (degrees, is_mirrored), Fraction(4, 3))
    shown = np.rot90(VALUES[0], degrees // 90)[:, :: -1 if is_mirrored else 1]
    np.testing.assert_array_equal(video.read(0).values[..., 0], shown)
    with filming(tmp_path / "b.mp4", video) as add:
        add(Image.fromarray(video.read(0).values))
    with av.open(tmp_path / "b.mp4") as container:
        assert container.streams.video[0].sample_aspect_ratio == Fraction(4, 3) ** (-1) ** (
            degrees // 90
        )


@pytest.mark.parametrize(
    ("name", "facts", "step"),
    [
        ("a.tif", {"unit": "um", "spacing": 2.5}, 2.5),
        ("a.tif", {"unit": "nm", "zunit": "um", "spacing": 0.05}, 50),
        ("a.tif", {"unit": "um"}, None),
        ("a.tif", {"spacing": 2.5}, None),
        ("a.ome.tif", {"PhysicalSizeX": 5, "PhysicalSizeXUnit": "nm", "PhysicalSizeZ": 0.05}, 50),
        ("a.ome.tif", {"PhysicalSizeX": 5}, None),
    ],
)
def test_the_step_between_slices_is_in_the_unit_of_a_pixel(tmp_path, name, facts, step):
    path = saved(tmp_path / name, VALUES, "ZYX", metadata=facts, imagej=name == "a.tif")
    assert stack_in(path).step == pytest.approx(step)
