"""NIfTI, OME-Zarr, OME-TIFF in several files, and DeltaVision, each against its own library."""

import csv
import gzip
import itertools
import json

import nibabel
import numpy as np
import pytest
import tifffile
import yaml

from jcseg_jax import InputError, Segmenter, Session, fit
from jcseg_jax.cli import main
from jcseg_jax.data.inputs import find_images, images_in
from jcseg_jax.data.rasters import microscopes, nifti, reslicing
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.depth import voxel_size
from jcseg_jax.data.rasters.stacks import paired_slices, stack_in
from jcseg_jax.export.legend import Legend
from jcseg_jax.export.predictions import write_predictions
from jcseg_jax.export.stacks import write_stack
from jcseg_jax.runtime import extras
from tests.helpers import save
from tests.paint.client import Client, as_training_reads, brush
from tests.rasters.scenes import QUICK, loaded, patches
from tests.sampling.test_commands import read, write

TRUTH = np.array([patches(seed) for seed in range(6)], np.uint8)
NOISE = np.random.default_rng(0).integers(0, 90, TRUTH.shape)
MRI = (200 + 400 * TRUTH.astype(int) + NOISE).astype(np.int16)
VALUES = np.random.default_rng(0).integers(1, 4096, (2, 3, 5, 20, 30), np.uint16)  # TCZYX
# Voxels that run to the left, the back and the top are shown as they are stored.
AFFINE = nibabel.affines.from_matvec(np.diag([-0.5, -0.5, 4]), [30, 40, -7])
TILTED = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.2, -0.1, 0.3)) @ AFFINE
TURNS = [
    np.c_[order, signs]
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


def write_nifti(path, slices, affine=AFFINE, turn=TURNS[0], kind=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(slices.T, affine).as_reoriented(turn), path, dtype=kind)
    return path


def voxels(path):
    return np.asarray(nibabel.load(path).dataobj)


def write_zarr(path, values, axes="tczyx", version=2, **options):
    from bioio_ome_zarr.writers import OMEZarrWriter

    kinds = [{"t": "time", "c": "channel"}.get(axis, "space") for axis in axes]
    OMEZarrWriter(
        str(path),
        [values.shape],
        values.dtype,
        zarr_format=version,
        axes_names=[*axes],
        axes_types=kinds,
        axes_units=["micrometer" if kind == "space" else None for kind in kinds],
        physical_pixel_size=[{"z": 2, "y": 0.25, "x": 0.5}.get(axis, 1) for axis in axes],
        **options,
    ).write_full_volume(values)
    return path


def planes(path, as_labels=False):
    stack = stack_in(path)
    return np.array([stack.read(index, as_labels).values for index in range(len(stack))]).squeeze()


def predict(run, *arguments):
    return main(["predict", str(run), *map(str, arguments)])


def proposed(folder):
    assert main(["init", str(folder)]) == 0
    return yaml.safe_load((folder / "jcseg.yaml").read_text())["data"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """From two scans of different gains, whose labels are stored in other orientations."""
    folder, strokes = tmp_path_factory.mktemp("volumes"), np.zeros_like(TRUTH)
    strokes[[1, 4], 16::32] = 1 + TRUTH[[1, 4], 16::32]
    for gain, turn in ((1, TURNS[13]), (3, TURNS[38])):
        write_nifti(folder / f"images/{gain}.nii.gz", MRI * gain)
        write_nifti(folder / f"strokes/{gain}.nii", strokes, turn=turn)
    fit(folder / "images", folder / "strokes", ["dark", "bright"], void=0, **QUICK).save(folder)
    return folder


def test_any_order_of_voxels_gives_the_same_slices_and_gets_its_labels_back(tmp_path, monkeypatch):
    monkeypatch.setattr(reslicing, "_BLOCK_VOXELS", 1300)
    monkeypatch.setattr(nifti, "_IN_MEMORY_BYTES", 0)
    for number, turn in enumerate(TURNS):
        path = write_nifti(tmp_path / f"{number}.nii.gz", VALUES[0, 0], TILTED, turn)
        np.testing.assert_array_equal(planes(path), VALUES[0, 0])
        stack = stack_in(path)
        assert (stack.axes, stack.step, stack.read(0).pixel_size[:3]) == ("Z", 4, (0.5, 0.5, "mm"))
        np.testing.assert_array_equal(stack.in_file_order(VALUES[0, 0]), voxels(path))
        write_stack(out := tmp_path / "out.nii.gz", stack, iter(VALUES[0, 0]), None)
        np.testing.assert_array_equal(voxels(out), voxels(path))
        np.testing.assert_array_equal(nibabel.load(out).affine, nibabel.load(path).affine)


@pytest.mark.parametrize(
    ("spacing", "count"), [((1, 1, 1), 5), ((1.2, 1, 1), 5), ((3, 1, 1), 30), ((1, 3, 1), 20)]
)
def test_slices_are_axial_unless_another_axis_is_coarse(tmp_path, spacing, count):
    path = write_nifti(tmp_path / "a.nii", VALUES[0, 0], np.diag([*spacing, 1]))
    assert len(stack_in(path)) == count


def test_a_voxels_size_is_known_without_the_voxels(tmp_path):
    path = write_nifti(tmp_path / "a.nii", VALUES[0, 0])
    path.write_bytes(path.read_bytes()[:400])
    size = voxel_size(stack_in(path), 0)
    assert (size.width, size.height, size.depth, size.unit) == (0.5, 0.5, 4, "mm")


def test_the_headers_unit_and_slope_count(tmp_path):
    image = nibabel.Nifti2Image(VALUES[0, 0].T, AFFINE)
    image.header.set_xyzt_units("micron"), image.header.set_slope_inter(0.5, -1024)
    image.header["descrip"] = b"Doe, J."
    nibabel.save(image, path := tmp_path / "a.nii")
    np.testing.assert_array_equal(planes(path), VALUES[0, 0] / 2 - 1024)
    assert stack_in(path).read(0).pixel_size.metres == (5e-7, 5e-7)
    write_stack(out := tmp_path / "b.nii.gz", stack_in(path), iter(VALUES[0, 0]), None)
    np.testing.assert_array_equal(voxels(out).T, VALUES[0, 0])
    header = nibabel.load(out).header
    assert header.get_xyzt_units()[0] == "micron" and header["descrip"] == b""
    assert stack_in(write_nifti(tmp_path / "c.nii", VALUES[0, 0], np.eye(4))).step is None


@pytest.mark.parametrize("kind", [np.float32, np.uint8, np.int16])
def test_masks_of_floats_are_whole_again(tmp_path, kind):
    labels = VALUES[0, 0] % 8
    path = write_nifti(tmp_path / "a.nii.gz", labels.astype(float), kind=kind)
    np.testing.assert_array_equal(planes(path, as_labels=True), labels)


def test_a_fourth_axis_is_channels_if_it_is_short_and_else_time(tmp_path):
    path = write_nifti(tmp_path / "a.nii.gz", VALUES[0])
    np.testing.assert_array_equal(planes(path), np.moveaxis(VALUES[0], 0, -1))
    with pytest.raises(InputError, match="3 volumes each, which may be times or channels"):
        paired_slices(path, path, False)
    frames = VALUES.reshape(6, 5, 20, 30)
    stack = stack_in(path := write_nifti(tmp_path / "b.nii.gz", frames, turn=TURNS[21]))
    assert (stack.axes, stack.sizes) == ("TZ", (6, 5))
    write_stack(tmp_path / "c.nii.gz", stack, iter(planes(path)), None)
    np.testing.assert_array_equal(voxels(tmp_path / "c.nii.gz"), voxels(path))


def test_a_single_plane_comes_back_in_its_own_shape(run, tmp_path):
    path = write_nifti(tmp_path / "a.nii", MRI[:1], turn=TURNS[27])
    truth = voxels(write_nifti(tmp_path / "b.nii", TRUTH[:1], turn=TURNS[27]))
    assert predict(run, path, "--out", tmp_path / "out") == 0
    for labels in (Segmenter.load(run).predict(path), voxels(tmp_path / "out/a.nii.gz")):
        assert labels.shape == truth.shape and np.mean(labels == truth) > 0.95


def test_labels_that_lie_elsewhere_are_refused(tmp_path):
    image, shifted = write_nifti(tmp_path / "a.nii", MRI), AFFINE.copy()
    shifted[0, 3] += 0.5
    for number, affine in enumerate([np.eye(4), shifted, TILTED, AFFINE @ np.diag([-1, 1, 1, 1])]):
        with pytest.raises(InputError, match="give it the image's affine"):
            paired_slices(image, write_nifti(tmp_path / f"{number}.nii", TRUTH, affine), False)
    tifffile.imwrite(tmp_path / "b.tif", TRUTH)
    for pair in itertools.permutations([image, tmp_path / "b.tif"]):
        with pytest.raises(InputError, match="Save both as NIfTI"):
            paired_slices(*pair, False)


@pytest.mark.parametrize(("name", "lost"), [("a.nii", 1), ("a.nii.gz", 3), ("a.nii.gz", 3000)])
def test_a_truncated_volume_is_refused_at_its_first_slice(tmp_path, name, lost):
    path = write_nifti(tmp_path / name, MRI)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(InputError, match="is truncated"):
        stack_in(path).read(0)


def test_a_packed_volume_is_unpacked_once_in_any_order_of_reading(tmp_path, monkeypatch):
    stack = stack_in(write_nifti(tmp_path / "a.nii.gz", MRI, turn=TURNS[40]))
    sizes, read = [], gzip.GzipFile.read
    monkeypatch.setattr(gzip.GzipFile, "read", lambda file, n: sizes.append(n) or read(file, n))
    for index in (5, 0, 3, 1):
        np.testing.assert_array_equal(stack.read(index).values[..., 0], MRI[index])
    assert sum(sizes) == MRI.nbytes + 1


def test_a_missing_package_is_named(tmp_path, monkeypatch):
    path = write_nifti(tmp_path / "a.nii", MRI)
    (tmp_path / "a.czi").touch()
    for module in (extras, microscopes):
        monkeypatch.setattr(module, "has", lambda *_: False)
    for file, line in ((path, "nibabel"), (tmp_path / "a.czi", "bioio bioio-czi")):
        with pytest.raises(InputError, match=f"`pip install {line}`"):
            stack_in(file)


def test_labels_lie_on_a_volume_of_any_orientation_and_gain(run, tmp_path):
    turn, model = TURNS[29], Segmenter.load(run)
    path = write_nifti(tmp_path / "new.nii.gz", MRI * np.float32(0.01), TILTED, turn)
    truth = voxels(write_nifti(tmp_path / "truth.nii", TRUTH, TILTED, turn))
    assert predict(run, path, "--out", tmp_path, "--confidence", "--measure") == 0
    written = nibabel.load(tmp_path / "new-labels.nii.gz")
    np.testing.assert_array_equal(written.affine, nibabel.load(path).affine)
    np.testing.assert_array_equal(written.dataobj, model.predict(path))
    assert np.mean(written.dataobj == truth) > 0.95
    assert voxels(tmp_path / "confidence/new.nii.gz").shape == truth.shape
    with (tmp_path / "objects.csv").open(encoding="utf-8-sig") as table:
        assert all(2 < float(row["mean_1"]) < 7 for row in csv.DictReader(table))
    assert main(["sample", str(run), str(path), "--out", str(tmp_path / "s"), "--count", "20"]) == 0


@pytest.mark.parametrize(("offset", "given"), [(0, None), (-1000, None), (0, [0, 2000])])
def test_scans_share_one_brightness_unless_their_numbers_have_a_unit(tmp_path, offset, given):
    dimmed = MRI // np.array([1, 1, 1, 1, 1, 2], np.int16)[:, None, None]
    for gain in (1, 2):
        write_nifti(tmp_path / f"images/{gain}.nii", dimmed * gain + offset)
        write_nifti(tmp_path / f"masks/{gain}.nii", TRUTH)
    data = {"classes": ["a", "b"], "train": {"images": "images", "labels": "masks"}}
    dataset = loaded(tmp_path, **data, holdout=0, intensity_range=given)[0]
    first, second = np.reshape([e.read_image().mean() for e in dataset.splits["train"]], (2, 6))
    assert first[5] < 0.7 * first[:5].mean()
    assert np.allclose(first, second, atol=0.5) == (not offset and not given)


@pytest.mark.parametrize("channels", [1, 2])
def test_init_reads_nnunets_folders(tmp_path, channels):
    names = {"channel_names": dict(enumerate(["T1", "T2"][:channels]))}
    save(tmp_path / "dataset.json", json.dumps(names | {"labels": {"background": 0, "liver": 1}}))
    for case, channel in itertools.product(range(3), range(channels)):
        name = f"images{'Tr' if case else 'Ts'}/liver_{case:03}_{channel:04}.nii.gz"
        write_nifti(tmp_path / name, np.roll(MRI, 5 * case + channel, 2), turn=TURNS[9 * channel])
        if case:
            write_nifti(tmp_path / f"labelsTr/liver_{case:03}.nii.gz", np.roll(TRUTH, 5 * case, 2))
    data = proposed(tmp_path)
    assert data["train"] == {"images": "imagesTr", "labels": "labelsTr"}
    dataset = loaded(tmp_path, **data, holdout=0)[0]
    assert dataset.classes == ["background", "liver"] and len(dataset.splits["train"]) == 12
    assert not any("Skipped" in note for note in dataset.notes)
    first, *others = images_in(find_images([tmp_path / "imagesTs"])[0], False)
    expected = np.dstack([np.roll(MRI[0], channel, 1) for channel in range(channels)])
    np.testing.assert_array_equal(PictureFile(first).decode().values, expected)
    assert len(others) == 5


def test_init_pairs_names_with_affixes_and_either_suffix(tmp_path):
    for case in range(2):
        write_nifti(tmp_path / f"p{case}/scan{case}.nii", np.roll(MRI, 7 * case, 2))
        write_nifti(tmp_path / f"p{case}/scan{case}_gt.nii.gz", np.roll(TRUTH, 7 * case, 2))
    assert proposed(tmp_path)["label_suffix"] == "_gt"


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_is_read_and_written_in_its_place(tmp_path, version):
    from bioio_ome_zarr import Reader
    from bioio_ome_zarr.writers import Channel

    channels = [Channel(label=name, color="FFFFFF") for name in "abc"]
    moved = {"type": "scale", "scale": [1, 1, 3, 1, 1]}
    options = {"channels": channels, "root_transform": moved, "chunk_shape": (1, 1, 5, 10, 15)}
    stack = stack_in(path := write_zarr(tmp_path / "a.zarr", VALUES, version=version, **options))
    np.testing.assert_array_equal(planes(path), np.moveaxis(VALUES, 1, -1).reshape(10, 20, 30, 3))
    assert (stack.axes, stack.step, stack.read(0).band_names) == ("TZ", 6, ("a", "b", "c"))
    assert stack.read(0).pixel_size.metres == (0.25e-6, 0.5e-6)
    write_stack(tmp_path / "b.zarr", stack, iter(planes(path)[..., 0]), np.eye(3, dtype=np.uint8))
    written = Reader(tmp_path / "b.zarr")
    np.testing.assert_array_equal(written.data, VALUES[:, :1])
    assert written.physical_pixel_sizes == Reader(path).physical_pixel_sizes == (6, 0.25, 0.5)


def test_a_store_leads_nowhere_else_and_runs_no_code(tmp_path):
    path, other = (write_zarr(tmp_path / f"{name}.zarr", VALUES) for name in "ab")
    text = (path / ".zattrs").read_text()
    for level in ("../b.zarr/0", str(other / "0")):
        (path / ".zattrs").write_text(text.replace('"path": "0"', f'"path": "{level}"'))
        with pytest.raises(InputError, match="outside it"):
            stack_in(path)
    array = json.loads((other / "0/.zarray").read_text())
    (other / "0/.zarray").write_text(json.dumps(array | {"compressor": {"id": "pickle"}}))
    with pytest.raises(InputError, match="pickle"):
        stack_in(other)


def test_a_store_of_bioformats2raw_and_a_damaged_chunk(tmp_path):
    write_zarr(tmp_path / "a.zarr/0", VALUES[0, 0], "zyx", chunk_shape=(1, 20, 30))
    save(tmp_path / "a.zarr/.zattrs", '{"bioformats2raw.layout": 3}')
    np.testing.assert_array_equal(planes(tmp_path / "a.zarr"), VALUES[0, 0])
    second = write_zarr(tmp_path / "a.zarr/1", VALUES[0, 1], "zyx", chunk_shape=(1, 20, 30))
    with pytest.raises(InputError, match="holds several images"):
        stack_in(tmp_path / "a.zarr")
    (chunk := second / "0/3/0/0").write_bytes(chunk.read_bytes()[:-9])
    np.testing.assert_array_equal(stack_in(second).read(2).values[..., 0], VALUES[0, 1, 2])
    with pytest.raises(InputError, match="cannot be read"):
        stack_in(second).read(3)


def test_init_finds_a_stores_own_labels(tmp_path):
    for shift in (0, 7):
        store = write_zarr(tmp_path / f"{shift}.ome.zarr", np.roll(MRI, shift, 2), "zyx")
        write_zarr(store / "labels/cells", np.roll(TRUTH, shift, 2), "zyx")
    data = proposed(tmp_path)
    checked = loaded(tmp_path, **data, holdout=0)[1]["train"]
    np.testing.assert_array_equal([example.labels() for example in checked[:6]], TRUTH)
    assert data["label_suffix"] == "/labels/cells" and len(checked) == 12


def test_a_predicted_store_is_kept_replaced_and_spared_like_a_file(run, tmp_path):
    path, out = write_zarr(tmp_path / "in/a.ome.zarr", MRI, "zyx"), tmp_path / "out"
    labels = out / "a.ome.zarr"
    arguments = path.parent, "--out", out, "--pixel-size", "0.5mm"
    assert predict(run, *arguments) == 0
    assert np.mean(planes(labels) == TRUTH) > 0.95
    written = labels.stat().st_mtime_ns
    assert predict(run, *arguments) == 0 and labels.stat().st_mtime_ns == written
    write_zarr(path, MRI[::-1], "zyx")
    assert predict(run, *arguments) == 0 and np.mean(planes(labels) == TRUTH[::-1]) > 0.95
    save(labels / "notes.txt", "corrected")
    assert predict(run, *arguments) != 0 and (labels / "notes.txt").exists()


@pytest.mark.parametrize("write", [write_nifti, lambda *given: write_zarr(*given, "zyx")])
def test_painted_slices_are_trained_on(tmp_path, write):
    path = write(tmp_path / ("a.nii.gz" if write is write_nifti else "a.zarr"), MRI)
    client = Client.on(tmp_path)
    try:
        assert len(client.call("open")["stacks"]) == 1
        mask = client.edit(2, brush(1, [(9, 9)]), brush(2, [(70, 40)]))
    finally:
        client.painter.close()
    path = path.rename(path.with_name(f"renamed {path.name}"))
    ((name, labels),) = as_training_reads(client.root)[1]["train"].items()
    assert name == f"{path.name}/slice 0003.tif" and (labels + 1 == mask).all()
    session = Session(path, ["a", "b"], **QUICK)
    assert session.path(session.ask(1)[0].image).parent == path


@pytest.mark.parametrize("frames", [1, 5])
def test_sampled_points_name_their_voxels_and_give_volumes(tmp_path, frames):
    """The first scan's slices are twice as thick, and it alone has class 2."""
    labels, volumes = np.broadcast_to(TRUTH, (frames, *TRUTH.shape)).squeeze(), {}
    for step, turn in ((2, TURNS[13]), (1, TURNS[38])):
        affine = AFFINE @ np.diag([1, 1, step, 1])
        path = write_nifti(tmp_path / f"maps/{step}.nii.gz", labels * step, affine, turn)
        volumes[str(path)] = voxels(path)
    assert main(["sample", str(tmp_path / "maps"), "--out", str(tmp_path / "out")]) == 0
    points = read(tmp_path / "out/points.csv")
    for point in points:
        place = tuple(int(point[f"voxel_{axis}"]) for axis in "ijkt"[: labels.ndim])
        point["answer"] = volumes[point["image"].rpartition("/")[0]][place]
    write(tmp_path / "out/points.csv", points)
    assert main(["estimate", str(tmp_path / "out")]) == 0
    rows = read(tmp_path / "out/estimate.csv")
    bright, dark = labels.sum(), labels.size - labels.sum()  # A thin voxel is 1 mm³.
    estimated = {row["class"]: float(row["volume"]) for row in rows}
    assert estimated == pytest.approx({"0": 3 * dark, "1": bright, "2": 2 * bright})
    assert float(rows[0]["accuracy"]) == 1
    assert "300 voxels of 2 stacks" in (tmp_path / "out/methods.txt").read_text()


def ome_files(folder, values, split, companion=False):
    """(C, Z, Y, X) as a file for each place along the axes `split`."""
    folder.mkdir(parents=True, exist_ok=True)
    pages, entries = {}, ""
    for z, c in np.ndindex(values.shape[1::-1]):
        name = "a" + f"_c{c}" * ("C" in split) + f"_z{z}" * ("Z" in split) + ".ome.tif"
        entries += f'<TiffData FirstZ="{z}" FirstC="{c}" IFD="{len(pages.setdefault(name, []))}">'
        entries += f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        pages[name].append(values[c, z])
    sizes = " ".join(f'Size{a}="{n}"' for a, n in zip("TCZYX", (1, *values.shape), strict=True))
    sizes += ' PhysicalSizeX="0.5" PhysicalSizeZ="2"'
    image = f'<Image><Pixels DimensionOrder="XYCZT" {sizes}>{entries}</Pixels></Image>'
    start = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    if companion:
        save(folder / "a.companion.ome", f"{start}>{image}</OME>")
        image = '<BinaryOnly MetadataFile="a.companion.ome"/>'
    for name, held in pages.items():
        text = f'{start} UUID="urn:uuid:{name}">{image}</OME>'
        options = {"photometric": "minisblack", "description": text, "metadata": None}
        tifffile.imwrite(folder / name, np.squeeze(held), **options)
    return [folder / name for name in pages]


@pytest.mark.parametrize("companion", [False, True])
@pytest.mark.parametrize(("split", "channels"), [("C", 2), ("Z", 2), ("CZ", 2), ("Z", 1)])
def test_an_ome_tiff_in_several_files_is_one_stack(tmp_path, split, channels, companion):
    values = VALUES[0, :channels]
    first, *_, last = ome_files(tmp_path / "images", values, split, companion)
    slices = images_in(find_images([first.parent])[0], False)
    read = [PictureFile(path).decode().values for path in slices]
    np.testing.assert_array_equal(read, np.moveaxis(values, 0, -1))
    write_stack(tmp_path / "out.tif", stack_in(first), iter(values[0]), None)
    assert (stack_in(tmp_path / "out.tif").axes, stack_in(tmp_path / "out.tif").step) == ("Z", 2)
    tifffile.imwrite(tmp_path / "labels.tif", values[0] % 2)
    data = {"classes": ["a", "b"], "train": {"images": "images", "labels": "labels.tif"}}
    assert len(loaded(tmp_path, **data, holdout=0)[0].splits["train"]) == 5
    last.write_bytes(last.read_bytes()[:-900])
    first.touch()
    with pytest.raises(InputError):
        planes(first)


def test_a_sets_planes_stay_images_if_each_has_its_own_mask(tmp_path):
    for path in ome_files(tmp_path / "images", VALUES[0, :1], "Z")[:3]:
        save(tmp_path / f"masks/{path.stem}.png", TRUTH[0, :20, 20:50])
    data = {"classes": ["a", "b"], "train": {"images": "images", "labels": "masks"}}
    examples = loaded(tmp_path, **data, holdout=0)[0].splits["train"]
    assert [example.name for example in examples] == [f"a_z{z}.ome.tif" for z in range(3)]


@pytest.mark.parametrize("painted", [0, 2])
def test_a_sets_planes_stay_images_if_one_was_painted_so(run, tmp_path, painted):
    files = ome_files(tmp_path / "images", MRI[None].astype(np.uint16), "Z")
    assert images_in(files, False, whole={files[painted]}) == files
    mask = save(tmp_path / "mask.png", 2 - TRUTH[painted])
    legend = Legend.counting(["dark", "bright"], -1)._replace(values=[1, 2])
    options = {"corrections": {files[painted]: mask}, "legend": legend, "insist": True}
    assert write_predictions(run, files, tmp_path / "out", **options).written == len(files)
    written = PictureFile(tmp_path / f"out/{files[painted].stem}.png").decode(as_labels=True)
    np.testing.assert_array_equal(written.values[..., 0], 2 - TRUTH[painted])


def test_a_set_does_not_reach_into_another_folder(tmp_path):
    first, *_, last = ome_files(tmp_path / "set", VALUES[0, :2], "Z")
    last.rename(tmp_path / last.name)
    text = tifffile.tiffcomment(first).replace(f'"{last.name}"', f'"../{last.name}"')
    tifffile.tiffcomment(first, text)
    with pytest.raises(InputError, match="only part of an OME stack"):
        stack_in(first)


def test_a_microscopes_file_gets_its_labels_as_ome_tiff(run, tmp_path):
    import mrc

    sizes = {"d": (500, 500, 2000)}
    mrc.imsave(str(path := tmp_path / "a.dv"), MRI.astype(np.uint16), metadata=sizes)
    np.testing.assert_array_equal(planes(path), MRI)
    assert predict(run, path, "--out", tmp_path / "out") == 0
    written = stack_in(tmp_path / "out/a.ome.tif")
    assert (written.axes, written.step, written.read(0).pixel_size.width) == ("Z", 2000, 500)
    assert np.mean(planes(tmp_path / "out/a.ome.tif") == TRUTH) > 0.95


def test_a_czi_keeps_its_colours(tmp_path):
    pytest.importorskip("bioio_czi", reason="bioio-czi is under the GPL, and in no extra")
    from pylibCZIrw import czi

    colours = np.moveaxis(VALUES[0], 0, -1).astype(np.uint8)
    with czi.create_czi(str(path := tmp_path / "a.czi")) as file:
        for z, plane in enumerate(colours):
            file.write(plane[..., ::-1].copy(), plane={"Z": z})
        file.write_metadata(scale_x=5e-7, scale_y=5e-7, scale_z=2e-6)
    np.testing.assert_array_equal(planes(path), colours)
    assert stack_in(path).step == pytest.approx(2)


def test_a_czi_is_refused_if_scenes_would_be_lost(tmp_path):
    pytest.importorskip("bioio_czi", reason="bioio-czi is under the GPL, and in no extra")
    from pylibCZIrw import czi

    with czi.create_czi(str(path := tmp_path / "a.czi")) as file:
        for scene, plane in enumerate(VALUES[:, 0, 0]):
            file.write(plane[..., None], scene=scene, location=(100 * scene, 0))
    with pytest.raises(InputError, match="does not list its scenes"):
        stack_in(path)


def test_a_raw_file_beside_its_export_is_left_out(tmp_path):
    save(tmp_path / "a.czi", ""), save(tmp_path / "a.png", TRUTH[0])
    assert images_in(find_images([tmp_path])[0], False) == [tmp_path / "a.png"]
