"""`init` on folders that can be read in several ways, or in none."""

import json
import re
import shutil

import numpy as np
import pytest
import tifffile
from PIL import Image

from jcseg_jax.cli import main
from jcseg_jax.data.discovery.census import hold_labels
from tests.data.exports import BOXES, LABELS, PHOTO, corners, yolo
from tests.data.test_init import COLOURS, COUNTS, WHITE, init, pairs  # noqa: F401
from tests.helpers import save

# ruff: noqa: F811
NAMED = dict(zip(["background", "leaf", "stone"], COUNTS, strict=True))
NUMBERED = dict(zip(["class_0", "class_1", "class_2"], COUNTS, strict=True))
STROKES = np.zeros_like(LABELS)
STROKES[3, 2:38], STROKES[15, 2:32] = 1, 2
SHAPES = json.dumps({"shapes": [{"label": k, "points": corners(k, 1).tolist()} for k in BOXES]})


@pytest.fixture
def refusal(tmp_path, capsys):
    def run():
        assert main(["init", str(tmp_path)]) == 2
        assert not (tmp_path / "jcseg.yaml").exists()
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize("shift", [1, 0], ids=["numbered alike", "numbered otherwise"])
def test_the_printed_change_takes_the_strokes_beside_masks(tmp_path, init, capsys, shift):
    is_drawn = np.arange(len(LABELS))[:, None] % 4 == 1
    pairs(tmp_path, "{s}/images/p{n}.png", "{s}/masks/p{n}.png", LABELS + shift)
    for number in range(2):
        save(tmp_path / f"train/scribbles/p{number}.png", (LABELS + 1) * is_drawn)
    assert [*init().values()] == COUNTS and "The files in" not in init.out
    changes = [f"data.{k}={v}" for k, v in re.findall(r"`(\w+): (.*?)`", init.out)]
    config = str(tmp_path / "jcseg.yaml")
    assert main(["check", "--config", config, "--json", "--set", *changes]) == 0
    splits, drawn = json.loads(capsys.readouterr().out), np.bincount(LABELS[1::4].ravel())
    train = splits["train"]
    assert [*train["pixels"].values()] == (train["images"] * drawn).tolist()
    assert ("data.test=null" in changes) == (not shift)
    if shift:
        assert [*splits["test"]["pixels"].values()] == [2 * count for count in COUNTS]
    (tmp_path / "jcseg.yaml").unlink()
    shutil.rmtree(tmp_path / "train/masks")
    assert [*init().values()] == drawn.tolist()
    assert ("The test masks are not used" in init.out) == (not shift)


def test_a_deep_grey_image_with_a_flat_ground_is_no_mask(tmp_path):
    scan = np.zeros((64, 64), np.uint16)
    scan[16:48, 16:48], scan[:, :8] = np.random.default_rng(0).integers(1, 50, (32, 32)) * 20, 1023
    assert not hold_labels([save(tmp_path / "a.png", scan)])


def images(init):
    return sum(split["images"] for split in init.splits.values())


@pytest.mark.parametrize("painted", [1, 3])
@pytest.mark.parametrize(
    ("image", "labels"),
    [
        ("photos/p{}.jpg", "masks/p{}.png"),
        ("photos/p{}.png", "masks/p{}_mask.png"),
        ("photos/p{}.jpg", "mine/p{}.png"),
        ("p{}.jpg", "scribbles/p{}.png"),
        ("p{}.jpg", "p{}.png"),
        ("p{}.png", "p{}_mask.png"),
        ("p{}.jpg", "p{}-x.png"),
        ("images/image_{}.jpg", "masks/mask_{}.png"),
    ],
)
def test_only_some_photos_are_painted(tmp_path, init, image, labels, painted):
    for number in range(12):
        save(tmp_path / image.format(number), PHOTO)
    for number in range(painted):
        save(tmp_path / labels.format(number), STROKES)
    assert init() == {"class_1": 36, "class_2": 30}
    assert (images(init), init.data.snap_masks, init.data.void) == (painted, False, [0])
    assert "sparse strokes" in init.out


@pytest.mark.parametrize(
    ("mask", "shows", "void"),
    [
        (STROKES, False, [0]),
        (COLOURS[STROKES], False, [(0, 0, 0)]),
        (STROKES, True, []),
        (np.uint8(STROKES > 0), False, []),
        (LABELS, False, []),
    ],
    ids=["strokes", "coloured strokes", "cracks", "one value", "small objects"],
)
def test_the_zero_of_strokes_is_void(tmp_path, init, mask, shows, void):
    photo = PHOTO // 4 + np.uint8(150 * (STROKES == 0) if shows else STROKES * 0)[..., None]
    for number in range(3):
        save(tmp_path / f"images/{number}.png", photo), save(tmp_path / f"gt/{number}.png", mask)
    init()
    assert init.data.void == void


@pytest.mark.parametrize("names", ["sky\nroad", "sky\nroad\ncar", "unlabelled\nsky\nroad"])
def test_strokes_count_a_files_names_from_one(tmp_path, init, names):
    pairs(tmp_path, "images/{n}.jpg", "masks/{n}.png", STROKES)
    save(tmp_path / "classes.txt", names)
    assert {name: count for name, count in init().items() if count} == {"sky": 36, "road": 30}


@pytest.mark.parametrize(
    "form", ["{s}/{kind}/{n}.png", "labels/{kind}/{s}/{n}.png", "{s}/gt/{n}_{kind}.png"]
)
@pytest.mark.parametrize(
    "kinds",
    [
        ("semantic", "instance", "semantic_rgb"),
        ("masks_machine", "masks_instances", "masks_human"),
    ],
)
def test_kinds_of_mask_are_no_classes(tmp_path, init, form, kinds):
    for kind, mask in zip(kinds, (LABELS, LABELS * 7, COLOURS[LABELS]), strict=True):
        pairs(tmp_path, "{s}/img/{n}.jpg", form.replace("{kind}", kind), mask)
    assert init() == NUMBERED


@pytest.mark.parametrize("form", ["{s}/masks/{kind}/{n}.png", "{s}/masks/{n}_{kind}.png"])
@pytest.mark.parametrize("colours", [COLOURS + 30, COLOURS[[1, 0, 2]]])
def test_the_same_masks_in_colour_are_no_class(tmp_path, init, form, colours):
    for kind, mask in {"index": LABELS, "color": colours[LABELS]}.items():
        pairs(tmp_path, "{s}/img/{n}.jpg", form.replace("{kind}", kind), mask)
    assert init() == NUMBERED


def test_two_annotators_are_no_classes(tmp_path, init):
    for name in ("anna", "ben"):
        pairs(tmp_path, "images/{n}.jpg", f"masks/{name}/{{n}}.png")
    assert init() == NUMBERED and "masks/ben are not used" in init.out


def test_the_next_reading_is_tried(tmp_path, init):
    pairs(tmp_path, "images/{n}.jpg", "annotated/{n}.png", PHOTO)
    pairs(tmp_path, "images/{n}.jpg", "masks/{n}.png")
    assert init() == NUMBERED and "looks like a picture" in init.out


def test_by_products_beside_the_masks(tmp_path, init):
    pairs(tmp_path, "{s}/p{n}.tif", "{s}/p{n}_cp_masks.png")
    for path in list(tmp_path.rglob("*.tif")):
        tifffile.imwrite(
            path.with_stem(f"{path.stem}_flows"), np.float32(PHOTO) / 7, photometric="rgb"
        )
        save(path.with_name(f"{path.stem}_seg.npy"), b"no array")
    assert init() == NUMBERED and images(init) == 4


@pytest.mark.parametrize("folder", ["{}/imgs", "{}"])
def test_a_stray_pair_is_left_out(tmp_path, init, folder):
    for site in ("north", "south"):
        place = folder.format(site)
        pairs(tmp_path, f"{place}/{site}{{n}}.jpg", f"{place}/{site}{{n}}.png")
    save(tmp_path / "overview.jpg", PHOTO), save(tmp_path / "overview.png", COLOURS[LABELS])
    assert init() == NUMBERED and images(init) == 8


def test_sites_with_their_own_splits_and_previews(tmp_path, init):
    for site in ("north", "south"):
        image = site + "/{s}/images/{n}.jpg"
        pairs(tmp_path, image, site + "/{s}/masks/{n}.png")
        pairs(tmp_path, image, site + "/{s}/masks_color/{n}.png", COLOURS[LABELS])
    assert init() == NUMBERED
    assert [split["images"] for split in init.splits.values()] == [4, 4]


@pytest.mark.parametrize("name", ["foreground", "cell"])
def test_numbered_objects_are_foreground(tmp_path, init, name):
    def cells(number):
        mask = np.zeros_like(LABELS)
        for index, place in enumerate(np.random.default_rng(number).permutation(32)[: 12 + number]):
            mask[place // 8 * 5 :, place % 8 * 5 :][:4, :4] = index + 1
        return mask

    pairs(tmp_path, "{s}/{n}.png", "{s}/{n}_masks.png", cells)
    if name == "cell":
        save(tmp_path / "classes.txt", name)
    assert init() == {"background": 600, name: 200}
    assert init.data.instances and "instance" in init.out


@pytest.mark.parametrize(
    ("mask", "no_data", "counts"),
    [(np.uint8([0, 1, 255])[LABELS], "255", [640, 60]), (WHITE // 255, "0", [640, 160])],
)
def test_no_data_is_void_unless_it_is_the_only_ground(tmp_path, init, mask, no_data, counts):
    pairs(tmp_path, "images/{n}.jpg", "masks/{n}.tif")
    for path in tmp_path.glob("masks/*"):
        tifffile.imwrite(path, mask, extratags=[(42113, "s", 0, no_data)])
    assert list(init().values()) == counts


RECORDS = [{"title": k, "shape": "bitmap", "id": 900 + i} for i, k in enumerate(BOXES)]


@pytest.mark.parametrize(
    ("name", "content", "mask"),
    [
        ("dataset.json", {"labels": {"background": 0, "leaf": 1, "stone": 2, "ignore": 3}}, LABELS),
        ("dataset.json", {"name": "v1", "labels": dict(enumerate(NAMED))}, LABELS),
        ("id2label.json", dict(enumerate(NAMED)), LABELS),
        ("label2id.json", {"leaf": 1, "stone": 2}, LABELS),
        ("data.yaml", {"names": list(BOXES)}, LABELS),
        ("grey_map.json", {"type": "grey", "colors": {"leaf": 100, "stone": 200}}, LABELS * 100),
        ("config.json", {"labels": [{"name": name} for name in NAMED]}, LABELS),
        ("obj_class_to_machine_color.json", {"leaf": [1] * 3, "stone": [2] * 3}, LABELS),
        (
            "meta.json",
            {
                "classes": [RECORDS[0] | {"color": "#28C85A"}, RECORDS[1] | {"color": "#D23C96"}],
                "tags": [],
            },
            COLOURS[LABELS],
        ),
        (
            "dataset_meta.json",
            {"label_map": dict(enumerate(NAMED)), "segmentation_colors": COLOURS.tolist()},
            COLOURS[LABELS],
        ),
    ],
)
def test_names_come_from_a_tools_file(tmp_path, init, name, content, mask):
    pairs(tmp_path, "imagesTr/p_{n}_0000.png", "labelsTr/p_{n}.png", mask)
    save(tmp_path / name, json.dumps(content))
    assert init() == NAMED


@pytest.mark.parametrize(
    "content",
    [
        {"labels": {"background": 0, "all": [1, 2], "core": 2}, "regions_class_order": [1, 2]},
        {"labels": {"background": 0, "leaf": 7}},
        {"labels": "in the folder"},
    ],
)
def test_a_file_that_does_not_fit_names_no_class(tmp_path, init, content):
    pairs(tmp_path, "images/{n}.png", "labels/{n}.png")
    save(tmp_path / "dataset.json", json.dumps(content))
    assert init() == NUMBERED and "dataset.json is not used" in init.out


def test_other_settings_are_no_class_names(tmp_path, init):
    pairs(tmp_path, "images/{n}.png", "labels/{n}.png")
    save(tmp_path / "config.json", json.dumps({"epochs": 1, "batch": 2}))
    assert init() == NUMBERED


def test_classes_without_training_pixels_get_a_note(tmp_path, capsys):
    pairs(tmp_path, "{s}/{n}.jpg", "{s}/{n}.png", lambda n: LABELS if n > 1 else LABELS % 2)
    assert main(["init", str(tmp_path)]) == 0
    assert "never predicted: class_2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(PHOTO, "looks like a picture"), (b"broken", "cannot be read"), (LABELS[1:], "is 40x19")],
    ids=["photo", "broken", "small"],
)
@pytest.mark.parametrize("faulty", [1, 4])
def test_faulty_masks_are_named(tmp_path, refusal, fault, cause, faulty):
    pairs(tmp_path, "images/{n}.jpg", "masks/{n}.png", lambda n: fault if n < faulty else LABELS)
    pairs(tmp_path, "images/{n}.jpg", "predictions/{n}.png")
    assert f"0.png: {cause}" in refusal()


def test_a_pickled_mask_is_named(tmp_path, refusal):
    for name in "abc":
        save(tmp_path / f"{name}.png", PHOTO)
        np.save(tmp_path / f"{name}_seg.npy", np.array({"masks": LABELS}))
    assert "a_seg.npy: " in refusal()


@pytest.mark.parametrize(
    ("image", "labels", "mask", "cause"),
    [
        ("images/{n}.jpg", "masks/{n}.png", LABELS * 0, "two classes"),
        ("{s}/{n}.jpg", "{s}/{n}.png", lambda n: LABELS * (n > 1), "two classes"),
        ("images/{n}.jpg", "masks/{n}{n}{n}.png", LABELS, "masks"),
        ("img/{n}.jpg", "ann/{n}.jpg.json", "{}", "0.jpg.json: is in no known format"),
        ("p{n}/image.png", "p{n}/mask.png", LABELS, "image_mask.png"),
    ],
)
def test_labels_that_teach_nothing_are_refused(tmp_path, refusal, image, labels, mask, cause):
    pairs(tmp_path, image, labels, mask)
    assert cause in refusal()


def test_most_masks_must_be_used(tmp_path, refusal):
    pairs(tmp_path, "images/{n}.jpg", "masks/{n}.png")
    for number in range(10, 20):
        save(tmp_path / f"masks/{number}.png", LABELS)
    assert "10.png: no image has this mask's name" in refusal()


def test_masks_are_not_taken_for_images(tmp_path, refusal):
    for number in range(3):
        save(tmp_path / f"a/{number}.png", COLOURS[LABELS])
        save(tmp_path / f"masks/{number}.png", LABELS)
    assert "0.png: looks like a mask" in refusal()


def test_labelmes_folders_are_told_from_its_json(tmp_path, refusal):
    pairs(tmp_path, "p{n}_json/img.png", "p{n}_json/label.png")
    pairs(tmp_path, "p{n}_json/label_viz.png", "p{n}_json/label_names.txt", "_background_\nleaf")
    assert "LabelMe" in refusal()


def test_a_rare_class_in_a_large_folder(tmp_path, init):
    for number in range(300):
        save(tmp_path / f"images/{number:03}.png", Image.fromarray(PHOTO))
        save(tmp_path / f"masks/{number:03}.png", WHITE * (number in (2, 5, 8)))
    assert init()["foreground"] > 0


@pytest.mark.parametrize("named", [True, False])
def test_two_formats_for_different_images(tmp_path, init, named):
    pairs(tmp_path, "images/{n}.jpg", "masks/{n}.png")
    pairs(tmp_path, "more/m{n}.jpg", "more/m{n}.json", SHAPES)
    if named:
        save(tmp_path / "classes.txt", "\n".join(NAMED))
    assert init() == NAMED
    assert images(init) == 4 + 4 * named and ("NOT used" in init.out) != named


def test_two_formats_of_shapes_are_joined(tmp_path, init):
    yolo(tmp_path)
    pairs(tmp_path, "more/m{n}.jpg", "more/m{n}.json", SHAPES)
    assert init() == NAMED and images(init) == 7


def test_the_format_that_labels_all_images_wins(tmp_path, init):
    pairs(tmp_path, "images/{n}.jpg", "masks/{n}.png")
    save(tmp_path / "images/0.json", SHAPES)
    assert init() == NUMBERED and images(init) == 4 and "'labelme' are not used" in init.out


def test_uploads_are_found_under_the_names_that_they_had(tmp_path, init):
    region = {"type": "polygonlabels", "from_name": "label", "original_width": 40}
    region |= {"original_height": 20}
    region["value"] = {"points": [[0, 0], [50, 0], [50, 50], [0, 50]], "polygonlabels": ["leaf"]}
    task = {"data": {"image": "/data/upload/1/0a1b2c3d-plot_a_1.png"}}
    save(
        tmp_path / "export/tasks.json", json.dumps([task | {"annotations": [{"result": [region]}]}])
    )
    save(tmp_path / "photos/plot a (1).png", PHOTO)
    assert init() == {"background": 600, "leaf": 200} and "not in the folder" not in init.out


def test_the_stated_split_is_the_one_that_keeps_copies_together(tmp_path, capsys):
    photos = np.random.default_rng(0).integers(256, size=(2, *PHOTO.shape), dtype=np.uint8)
    for index in range(8):
        save(tmp_path / f"images/{index}.png", photos[index % 2])
        save(tmp_path / f"masks/{index}.png", LABELS)
    assert main(["init", str(tmp_path)]) == 0
    assert "4 train and 4 test images" in capsys.readouterr().out
