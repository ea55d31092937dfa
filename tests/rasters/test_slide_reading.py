import numpy as np
import pytest
import scipy
import tifffile

from jcseg_jax import InputError
from jcseg_jax.data.inputs import find_images, images_in
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import parse_pixel_size
from jcseg_jax.data.rasters.slides import Slide, at_resolution
from jcseg_jax.data.rasters.window import Window, even_windows
from tests.rasters.scenes import write_map
from tests.rasters.slides import GLASS, NAMEPLATE, SHAPE, noisy, ring, section, shrunk, write_slide

SECTION = section()
NOISE = np.random.default_rng(0).integers(0, 200, (333, 517, 3), np.uint8)


def at(path, downsample):
    return Slide(Part(path, downsample=downsample).path)


@pytest.mark.parametrize("kind", ["svs", "ome", "generic", "channels"])
def test_any_window_at_any_downsample_holds_the_means_of_the_scan(tmp_path, kind):
    values = np.dstack([NOISE, NOISE[::-1]]).astype(np.uint16) * 9 if kind == "channels" else NOISE
    path = write_slide(tmp_path / "a.slide", values, kind)
    assert find_images([tmp_path])[0] == images_in([path], False, whole={path}) == [path]
    np.testing.assert_array_equal(PictureFile(path).decode().values, values)
    for downsample in (1, 2, 4, 8, 16):
        slide, means = at(path, downsample), shrunk(values, downsample).astype(int)
        assert slide.shape == means.shape[:2] and slide.pixel_size[:3] == (downsample / 2,) * 2 + (
            "µm",
        )
        window = Window.between(slide.shape[0] // 3, 7, *slide.shape)
        assert np.abs(slide.read(window).values - means[window.slices()]).max() <= 1
    assert (
        np.abs(
            at(path, 2).read(Window(4, 6, 9, 9, 2)).values
            - shrunk(values, 4)[2:11, 3:12].astype(int)
        ).max()
        <= 1
    )
    assert slide.read().band_names == (tuple("ABCDEF") if kind == "channels" else ())
    overview = at(path, 1).read(Window.whole(values.shape[:2], 500)).values
    assert not (overview[..., :3] == NAMEPLATE).all(axis=2).any()


def test_a_coarse_read_decodes_only_a_coarse_level(tmp_path):
    path = write_slide(tmp_path / "a.svs", SECTION, compression="jpeg")
    with tifffile.TiffFile(path) as file:
        start, level = file.pages[0].dataoffsets[0], file.series[0].levels[1].asarray()
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(100))
    np.testing.assert_array_equal(at(path, 4).read().values, level)
    with pytest.raises(InputError, match=r"a\.svs: cannot be read as a slide"):
        at(path, 1).read()


def test_the_downsample_follows_the_resolution(tmp_path):
    path = write_slide(tmp_path / "a.svs", NOISE, size=0.2527)
    asked = {None: 1, "0.1um": 1, "0.5um": 2, "0.7um": 2, "2 microns": 8, "0.002mm": 8}
    assert {size: Part.of(at_resolution(path, size)).downsample for size in asked} == asked
    with pytest.raises(InputError, match="needs a unit"):
        at_resolution(path, "2")


def fat(side=180):
    """Cells of so many pixels, whose faint walls have a micrometre."""
    picture = np.full((1024, 1024, 3), GLASS)
    for start in (0, 1):
        picture[start::side] = picture[:, start::side] = (225, 190, 215)
    return noisy(picture, 1)


@pytest.mark.parametrize(
    "tissue",
    [
        SECTION[:, :1024],
        fat(),
        noisy(np.full((1024, 1024, 3), (236, 234, 238)), 7),
        (228, 226, 232),
    ],
    ids=["stained", "fat", "pale", "mucus"],
)
def test_glass_has_no_data_and_tissue_is_kept(tmp_path, tissue):
    picture = SECTION.copy()
    picture[:, :1024] = tissue
    missing = at(write_slide(tmp_path / "a.svs", picture, compression="jpeg"), 4).read().missing
    assert not missing[:, :224].any() and missing[:, 260:].all()


@pytest.mark.parametrize("quality", [None, 85, 60])
@pytest.mark.parametrize("downsample", [1, 4, 8])
def test_glass_ends_at_the_tissue_and_fills_a_lumen(tmp_path, quality, downsample):
    picture, is_tissue = ring()
    picture[20:26, 300:306] = 60  # dust, too near the tissue for the blocks to tell
    path = write_slide(tmp_path / "a.svs", picture, quality=quality, factors=(2, 4, 8))
    is_kept = ~at(path, downsample).read().missing
    share = shrunk(is_tissue[..., None] * np.uint8(255), downsample)[..., 0] / 255
    assert is_kept.sum() == pytest.approx(share.sum(), rel=0.015)
    near = 5 if downsample == 1 else 3  # pixels, with the one in the middle
    assert not is_kept[scipy.ndimage.maximum_filter(share, near) == 0].any()
    assert is_kept[scipy.ndimage.minimum_filter(share, near) == 1].all()
    assert scipy.ndimage.label(is_kept, np.ones((3, 3)))[1] == 1


def test_a_lumen_is_glass_on_a_slide_that_shows_no_other(tmp_path):
    picture = ring(outer=10**4)[0]
    missing = at(write_slide(tmp_path / "a.svs", picture, quality=70), 4).read().missing
    assert missing.sum() == pytest.approx(np.pi * 65**2, rel=0.03)


@pytest.mark.parametrize("downsample", [1, 4])
def test_glass_is_the_same_in_any_window(tmp_path, monkeypatch, downsample):
    whole = at(write_slide(tmp_path / "a.svs", ring()[0], quality=70), downsample).read().missing
    monkeypatch.setattr("jcseg_jax.data.rasters.glass._TILE", 70)
    slide = at(write_slide(tmp_path / "b.svs", ring()[0], quality=70), downsample)
    for window in even_windows(slide.shape, 333 // downsample):
        np.testing.assert_array_equal(slide.read(window).missing, whole[window.slices()])


def loose(nuclei):
    """Pale stroma, with so many dark nuclei."""
    picture = noisy(np.full((1024, 1024, 3), (234, 226, 234)), 5)
    for top, left in np.random.default_rng(0).integers(0, 1012, (nuclei, 2)):
        picture[top : top + 12, left : left + 12] = (90, 50, 150)
    return picture


@pytest.mark.parametrize("quality", [None, 70])
@pytest.mark.parametrize(
    ("tissue", "end"),
    [(fat(), 901), (fat(300), 901), (loose(0), 1024), (loose(200), 1024)],
    ids=["fat", "large fat", "pale", "pale with nuclei"],
)
def test_faint_tissue_is_kept_up_to_its_edge(tmp_path, tissue, end, quality):
    picture = np.hstack([tissue, SECTION[:, 1024:]])
    picture[:, end + 1 : 1024] = GLASS
    missing = at(write_slide(tmp_path / "a.svs", picture, quality=quality), 4).read().missing
    assert not missing[:, : end // 4 - 3].any() and missing[:, end // 4 + 2 :].all()


@pytest.mark.parametrize(("size", "blocks"), [(0.5, 1000), (0.5, 200), (0.35, 10**6)])
def test_fat_is_kept_on_a_slide_of_any_size(tmp_path, monkeypatch, size, blocks):
    monkeypatch.setattr("jcseg_jax.data.rasters.glass._MOST_BLOCKS", blocks)
    picture = np.hstack([fat(), SECTION[:, 1024:]])
    path = write_slide(tmp_path / "a.svs", picture, size=size, compression="jpeg")
    missing = at(path, 4).read().missing
    assert not missing[:, :224].any() and missing[:, 288:].all()


def test_dust_is_glass_and_a_lone_cell_is_not(tmp_path):
    picture = SECTION.copy()
    picture[100::300, 1200::300] = picture[700:708, 1100:1108] = 60
    picture[512:528, 1536:1552] = (120, 80, 190)
    missing = at(write_slide(tmp_path / "a.svs", picture), 4).read().missing
    assert not missing[128:132, 384:388].any() and np.sum(~missing[:, 256:]) == 4 * 4


@pytest.mark.parametrize("filler", [0, 255])
def test_what_was_not_scanned_is_glass_too(tmp_path, filler):
    picture = np.hstack([SECTION, np.full((1024, 1024, 3), filler, np.uint8)])
    picture[:, 2000:] = filler
    missing = at(write_slide(tmp_path / "a.svs", picture), 4).read().missing
    np.testing.assert_array_equal(missing.mean(axis=0), np.arange(768) >= 256)


@pytest.mark.parametrize("filler", [0, 255])
def test_what_was_not_scanned_ends_at_the_tissue(tmp_path, filler):
    picture = SECTION.copy()
    picture[:, 1004:] = filler
    missing = at(write_slide(tmp_path / "a.svs", picture, quality=85), 4).read().missing
    assert not missing[:, :250].any() and missing[:, 252:].all()


def test_nothing_is_glass_on_a_dark_slide(tmp_path):
    dark = np.zeros((*SHAPE, 3), np.uint8)
    dark[:, :1024] = noisy(np.full((1024, 1024, 3), 14), 3)
    dark[:512, :512] = 255
    for kind in ("svs", "channels"):
        assert at(write_slide(tmp_path / f"{kind}.tif", dark, kind), 4).read().missing is None


@pytest.mark.parametrize("colour", [(20, 230, 40), (230, 230, 230)])
def test_the_black_ground_of_a_bright_fluorescence_is_no_glass(tmp_path, colour):
    picture = np.zeros((*SHAPE, 3), np.uint8)
    is_nucleus = np.arange(1024) % 40 < 20
    picture[:, :1024][np.outer(is_nucleus, is_nucleus)] = colour
    assert not np.any(at(write_slide(tmp_path / "a.svs", picture), 4).read().missing)


@pytest.mark.parametrize("tissue", [SECTION[:, :1024], fat()], ids=["stained", "fat"])
def test_a_slide_of_tissue_alone_loses_only_the_black_around_it(tmp_path, tissue):
    picture = np.hstack([tissue, np.zeros_like(tissue)])
    picture[256:768, 256:768] = 0
    missing = at(write_slide(tmp_path / "a.svs", picture), 4).read().missing
    np.testing.assert_array_equal(missing.mean(axis=0), np.arange(512) >= 256)


@pytest.mark.parametrize(
    ("kind", "size", "given", "has_glass"),
    [
        ("generic", None, None, False),
        ("generic", 25400 / 300, None, False),
        ("ome", 25400 / 1200, None, False),  # A converter took the size for printing.
        ("ome", 0.004, None, False),
        ("generic", None, "0.5um", True),
        ("generic", None, "0.5", False),
        ("svs", 0.5, "0.5", True),
        ("svs", 0.5, "2cm", False),
    ],
)
def test_only_a_microscopic_size_makes_glass(tmp_path, kind, size, given, has_glass):
    path = Part(write_slide(tmp_path / "a.tif", SECTION, kind, size), downsample=4).path
    missing = Slide(path, given and parse_pixel_size(given)).read().missing
    assert missing[:, 256:].all() if has_glass else missing is None


def test_windows_of_glass_are_left_out_unless_they_are_painted(tmp_path, monkeypatch):
    monkeypatch.setattr("jcseg_jax.data.inputs._WINDOW_SIDE", 256)
    path = write_slide(tmp_path / "a.svs", SECTION)
    tissue, glass = (path / f"downsample 4 256x256+{left}+0.tif" for left in (0, 256))
    assert images_in([path], False, resolution="2um") == [tissue]
    assert images_in([path], False, whole={glass}, resolution="2um") == [tissue, glass]
    np.testing.assert_array_equal(PictureFile(tissue).decode().values, shrunk(SECTION, 4)[:, :256])


def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, monkeypatch):
    tiled = {"tile": (64, 64), "photometric": "rgb"}
    with tifffile.TiffWriter(tmp_path / "two.ome.tif") as file:
        for scan in (NOISE, NOISE[:200]):
            file.write(scan, subifds=1, metadata={"PhysicalSizeX": 0.5}, **tiled)
            file.write(shrunk(scan, 2), subfiletype=1, **tiled)
    with pytest.raises(InputError, match="several scans"):
        Slide(tmp_path / "two.ome.tif")
    path = write_slide(tmp_path / "cut.tif", NOISE, "generic")
    with tifffile.TiffFile(path) as file:
        end = file.pages[1].dataoffsets[-1]
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(InputError, match="truncated"):
        PictureFile(path).decode()
    monkeypatch.setattr("jcseg_jax.data.rasters.pyramids.MAX_SLIDE_PIXELS", 1000)
    with pytest.raises(InputError, match="has over 1,000 pixels"):
        Slide(write_slide(tmp_path / "huge.svs", NOISE))


def test_a_map_with_overviews_is_no_slide(tmp_path):
    path = write_map(tmp_path / "a.tif", NOISE, driver="COG", blocksize=128)
    assert header_of(path).is_map and not header_of(path).is_slide
