"""The table of answers, and training from it."""

import numpy as np
import pytest
import tifffile

from jcseg_jax import InputError, Session, fit, train_model
from jcseg_jax.config.files import load_config
from jcseg_jax.data.answers import Answer, answers_csv, read_answers
from jcseg_jax.data.demo import CLASSES
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.data.survey import frequencies, survey
from jcseg_jax.features.tiles import Tile
from jcseg_jax.heads.linear.rows import features_among, features_at
from jcseg_jax.supervision.known import confident_labels, supervision_of
from tests.heads.test_linear import TILES
from tests.helpers import save
from tests.rasters.scenes import patches, told_by_band, write_map
from tests.session.test_asking import answer_all
from tests.session.test_session import IMAGES, MASKS, SETTINGS, STROKES, painted

NAMES = ["sky", "=Bäume, alt", "7"]
ANSWERS = [
    Answer("a b.png", 1200, 0, "=Bäume, alt"),
    Answer("-stack.tif/slice 0003.tif", 3, 4, None, "class 2"),
    Answer("a b.png", 5, 6, "7"),
]
RESAVED = (
    "Note;Image;Row;Column;Answer\r\n;a b.png;1.200;0,0;'=BÄUME, alt\r\n;;;;\r\n"
    "class 2;-stack.tif/slice 0003.tif;3;4;?\r\n;a b.png;5;6;7,00\r\n;a b.png;9;9;\r\n"
)


@pytest.mark.parametrize("content", [answers_csv(ANSWERS), RESAVED.encode("cp1252")])
def test_the_table_reads_back_after_a_spreadsheet_and_with_reordered_classes(content, tmp_path):
    (path := tmp_path / "answers.csv").write_bytes(content)
    assert read_answers(path, NAMES[::-1]) == ANSWERS
    assert b",=" not in answers_csv(ANSWERS) and b',"=' not in answers_csv(ANSWERS)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("a.png,1,2,skye", "line 2: 'skye' is no class.*sky"),
        ("a.png,1.5,2,sky", "line 2: its row is '1.5'"),
        ("a.png,1,-2,sky", "its column is '-2'"),
        ("a.png,1,2,sky\na.png,1,2,7", "line 3: an earlier line"),
    ],
)
def test_a_fault_in_the_table_is_named(lines, words, tmp_path):
    (path := tmp_path / "answers.csv").write_text(f"image,row,column,answer\n{lines}\n")
    with pytest.raises(InputError, match=words):
        read_answers(path, NAMES)


def test_an_answers_features_are_those_of_the_tile_that_it_lies_deepest_in():
    rows, columns = shape = TILES[0].plain.canvas
    tiles = [Tile(0, left, shape, (rows, columns + 32)) for left in (0, 32)]
    maps = dict(zip(tiles, (tile.plain for tile in TILES), strict=False))
    centres = np.array([[9, columns - 1], [5, 33], [1, 3]])  # of cells, in working pixels
    found = features_among(tiles, maps.get, centres / tiles[0].working)
    expected = [(1, [4, columns // 2 - 17]), (0, [2, 16]), (0, [0, 1])]
    for row, (home, cell) in zip(found, expected, strict=True):
        np.testing.assert_allclose(
            [row], features_at(TILES[home].plain, np.array([cell])), atol=1e-4
        )


def folder_with(root, answers, strokes=0, **data):
    for index, image in enumerate(IMAGES):
        save(root / "images" / f"{index}.png", image)
    for index in range(strokes):
        save(root / "masks" / f"{index}.png", (STROKES[index] + 1).astype(np.uint8))
    (root / "answers.csv").write_bytes(answers_csv(answers))
    train = {"images": "images", "answers": "answers.csv"} | (
        {"labels": "masks"} if strokes else {}
    )
    classes = {name: value for value, name in enumerate(CLASSES, 1)}
    data = {"root": root, "classes": classes, "void": [0], "train": train, "holdout": 0} | data
    return SETTINGS | {"output": root / "run", "data": data}


@pytest.mark.slow
@pytest.mark.parametrize("strokes", [0, 2])
def test_training_gives_the_sessions_model(strokes, tmp_path):
    session = painted(strokes)
    for _ in range(3):
        answer_all(session, 20)
    answers = [
        Answer(f"{image}.png", *pixel, None if label is None else CLASSES[label])
        for (image, *pixel), label in session.answers.items()
    ]
    config = folder_with(tmp_path, answers, strokes)
    if strokes:
        model = train_model(config)
        assert "test" not in (tmp_path / "run" / "metrics.json").read_text()
        assert model.mask_style.codes[0] == 1
    else:
        model = fit(tmp_path / "images", tmp_path / "answers.csv", CLASSES, **SETTINGS)
    assert np.mean(model.predict(IMAGES[5]) == session.model().predict(IMAGES[5])) > 0.98


@pytest.mark.slow
def test_the_decoder_learns_a_class_that_only_answers_show(tmp_path):
    hidden, random = np.bincount(np.ravel(MASKS)).argsort()[-2], np.random.default_rng(0)
    answers = [
        Answer(f"{index}.png", row, column, CLASSES[MASKS[index][row, column]])
        for index in range(1, 5)
        for row, column in np.unique(random.integers(128, size=(20, 2)), axis=0).tolist()
    ]
    config = folder_with(tmp_path, answers, 1)
    save(tmp_path / "masks" / "0.png", np.uint8((MASKS[0] + 1) * (MASKS[0] != hidden)))
    model = train_model(config | {"pixels": {"scale": 1, "steps": 40, "head": "decoder"}})
    assert np.mean(model.predict(IMAGES[5])[MASKS[5] == hidden] == hidden) > 0.7


def test_answers_in_test_images_are_not_learned_and_no_answer_is_tested(tmp_path):
    answers = [Answer(f"{index}.png", 5, 5, CLASSES[MASKS[index][5, 5]]) for index in range(6)]
    config = load_config(folder_with(tmp_path, answers, 4, holdout=0.25))
    dataset = load_dataset(config.data, tmp_path, 0)
    (tested,), splits = dataset.splits["test"], survey(dataset)
    assert tested.name in {f"{index}.png" for index in range(4)} and not tested.answers
    assert {e.name for e in dataset.splits["train"]} == {a.image for a in answers} - {tested.name}
    assert sum(frequencies(CLASSES, splits["train"])["answers"].values()) == 5
    assert any(f"flatter the figures: {tested.name}" in note for note in dataset.notes)
    with pytest.raises(InputError, match="can test nothing"):
        load_config(folder_with(tmp_path, [], test={"images": "images", "answers": "answers.csv"}))


def test_slices_are_answered_and_answers_without_a_pixel_are_problems(tmp_path):
    names = ["stack.tif/slice 0002.tif", "gone.png", "0.png"]
    answers = [
        Answer(name, row, 0, CLASSES[0]) for name, row in zip(names, (3, 0, 128), strict=True)
    ]
    config = load_config(folder_with(tmp_path, answers))
    tifffile.imwrite(
        tmp_path / "images" / "stack.tif",
        np.array(IMAGES)[..., 0],
        imagej=True,
        metadata={"axes": "ZYX"},
    )
    dataset = load_dataset(config.data, tmp_path, 0)
    (checked,) = survey(dataset)["train"]
    assert checked.example.name == names[0] and checked.answers.tolist() == [[3, 0, 0]]
    assert "no image './gone.png'" in dataset.problems[0] and "row 128" in dataset.problems[1]


def test_an_images_few_answers_rule_out_no_class_between_them(tmp_path):
    config = load_config(folder_with(tmp_path, [Answer("1.png", 5, 5, CLASSES[0])], 1))
    known = supervision_of(survey(load_dataset(config.data, tmp_path, 0))["train"])
    other = np.flatnonzero(known.present[0])[-1]
    chances = np.full((1, 1, len(CLASSES)), 1e-4)
    chances[..., [0, other]] = 0.2, 0.8
    assert other and confident_labels(np.log(chances), known, 1) == other


@pytest.fixture
def large_map(tmp_path, monkeypatch):
    """The truth of scene.tif, which has two windows."""
    monkeypatch.setattr("jcseg_jax.data.inputs.LARGE_MAP", 0)
    monkeypatch.setattr("jcseg_jax.data.inputs._WINDOW_SIDE", 128)
    write_map(tmp_path / "images" / "scene.tif", told_by_band(truth := patches(3, (128, 256))))
    return truth


def test_an_answer_on_a_large_map_is_learned_in_its_window(large_map, tmp_path):
    left, right = (f"scene.tif/128x128+{column}+0.tif" for column in (0, 128))
    places = [("scene.tif", 7, 127), ("scene.tif", 9, 128), (right, 3, 4)]
    answers = [Answer(*place, CLASSES[0]) for place in [*places, ("scene.tif", 128, 0)]]
    dataset = load_dataset(load_config(folder_with(tmp_path, answers)).data, tmp_path, 0)
    found = {example.name: example.answers for example in dataset.splits["train"]}
    assert found == {left: ((7, 127, 0),), right: ((9, 0, 0), (3, 4, 0))}
    (problem,) = dataset.problems
    assert "no pixel in row 128" in problem


@pytest.mark.slow
def test_a_map_is_learned_from_questions_alone(large_map, tmp_path):
    scene, names = tmp_path / "images" / "scene.tif", ["field", "wood"]
    session = Session(scene, names, **SETTINGS)
    for _ in range(3):
        answer_all(session, 20, np.hsplit(large_map, 2))
    assert {place.image for place in session.answers} == {0, 1}
    answers = [
        Answer(f"scene.tif/{session.path(image).name}", *pixel, names[label])
        for (image, *pixel), label in session.answers.items()
    ]
    (table := tmp_path / "answers.csv").write_bytes(answers_csv(answers))
    for model in (session.model(), fit(scene, table, names, **SETTINGS)):
        assert np.mean(model.predict(scene) == large_map) > 0.9
