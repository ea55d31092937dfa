import numpy as np
import pytest

from tests.helpers import save

INDEX = np.repeat(np.uint8([0, 1, 2]), [5, 4, 3]).reshape(3, 4)
COLOURED = np.uint8([[0, 0, 0], [40, 200, 90], [210, 60, 150]])[INDEX]
ALL = {"background": 10, "leaf": 8, "wet stone": 6}


def folder(root, mask, **data):
    for name in "ab":
        save(root / f"i/{name}.png", COLOURED), save(root / f"m/{name}.png", mask)
    return {"train": {"images": "i", "labels": "m"}} | data


@pytest.mark.parametrize(
    ("name", "text", "mask"),
    [
        ("class_names.txt", "background\nleaf\nwet stone", INDEX),
        ("class_names.txt", "__ignore__\r\nbackground\r\nleaf\r\nwet stone\r\n\r\n", INDEX),
        ("labelmap.txt", "0 background\n5 leaf\n10 wet stone", INDEX * 5),
        ("labelmap.txt", "background: 0\nwet stone: 2\nleaf: 1", INDEX),
        ("labelmap.txt", "background:::\nleaf:::\nwet stone:::", INDEX),
        ("labelmap.txt", "#x\nbackground:0,0,0::\nleaf:40,200,90::\nwet stone:210,60,150::", INDEX),
        ("label_colors.txt", "0 0 0\tbackground\n40 200 90\tleaf\n210 60 150\twet stone", COLOURED),
        ("m/_classes.csv", "Pixel Value, Class\n0, background\n2.0, wet stone\n1E+00, leaf", INDEX),
        (
            "class_dict.csv",
            "name,r,g,b\nleaf,40,200,90\nbackground,0,0,0\nwet stone,210,60,150",
            COLOURED,
        ),
        (
            "classes.csv",
            "Mine\nClass;Color\nbackground;#000000\nleaf;#28C85A\nwet stone;#d23c96",
            COLOURED,
        ),
    ],
)
def test_class_files_are_found_and_read(tmp_path, check, name, text, mask):
    save(tmp_path / name, text)
    assert check(folder(tmp_path, mask))["pixels"] == ALL


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("mine.txt", "background\nleaf\nwet stone"),
        ("mine.json", '{"background": 0, "leaf": 1, "wet stone": 2}'),
        ("mine.yaml", "names: {0: background, 2: wet stone, 1: leaf}"),
    ],
)
def test_classes_may_name_a_file(tmp_path, check, name, text):
    save(tmp_path / name, text)
    assert check(folder(tmp_path, INDEX, classes=name))["pixels"] == ALL


def test_listing_some_classes_says_what_became_of_the_others(tmp_path, check):
    save(tmp_path / "class_names.txt", "_background_\nleaf\nstone")
    data = folder(tmp_path, INDEX, classes=["background", "Stone"])
    assert check(data)["pixels"] == {"background": 18, "Stone": 6}
    assert "read as 'background': leaf" in check.err
    assert check(data | {"classes": ["stone", "leaf"]})["pixels"] == {"stone": 6, "leaf": 8}


def test_other_names_than_the_files_keep_their_order(tmp_path, check):
    save(tmp_path / "classes.txt", "x\ny\nz")
    assert check(folder(tmp_path, INDEX, classes=list(ALL)))["pixels"] == ALL
    assert "classes.txt" in check.err


@pytest.mark.parametrize(
    ("text", "pixels", "note"),
    [
        ("soil\nleaf\nLeaf", {"soil": 10, "leaf": 14}, "leaf = Leaf"),
        ("soil\nleaf\nignored", {"soil": 10, "leaf": 8}, "Read as void"),
        ("type 1\ntype 2\ntype 3", {"type 1": 10, "type 2": 8, "type 3": 6}, "numbered instances"),
    ],
)
def test_names_that_need_a_note(tmp_path, check, text, pixels, note):
    save(tmp_path / "class_names.txt", text)
    assert check(folder(tmp_path, INDEX))["pixels"] == pixels
    assert note in check.err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a:0,0,0::\nb:1,2::\nc:3,3,3::", "line 2"),
        ("a:0,0,0::\nb:0,0,0::", "a and b both have"),
        ("item {\n id: 1\n}", "one form"),
        ("name,r,g,b\na,0,0,0\nb,200,0,0\nTotal,300,0,0", "line 4"),
        ("name,r,g,b\na,0,0,0\nb,200,0,0\nc", "line 4"),
        ("", "a name is missing"),
    ],
)
def test_a_faulty_class_file_is_named(tmp_path, check, text, cause):
    save(tmp_path / "labelmap.txt", text)
    error = check(folder(tmp_path, INDEX))
    assert "labelmap.txt" in error and cause in error


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("classes.csv", "Land cover\nbackground\nleaf\nwet stone"),
        ("classes.csv", "LAND_USE;;\nbackground;;\nleaf;;\nwet stone;;"),
        ("classes.csv", "Survey of 2024\n\nLand cover\nbackground\nleaf\nwet stone"),
        ("classes.csv", "Tissue type\nbackground\nleaf\nwet stone"),
        ("classes.csv", "background\nleaf\nwet stone"),
        ("classes.txt", "Classes:\nbackground\nleaf\nwet stone"),
        ("classes.csv", "Nr,Habitat\n2,wet stone\n0,background\n1,leaf"),
        ("classes.csv", "Nr,Habitat,Remarks\n2.0,wet stone,\n0.0,background,x\n1.0,leaf,y"),
        ("classes.csv", "Land cover,Remarks\nbackground,checked\nleaf,\nwet stone,new"),
        ("classes.csv", "2,wet stone\n0,background\n1,leaf"),
        ("classes.csv", "Class\n2,wet stone\n0,background\n1,leaf"),
        ("classes.csv", "name\nwet stone;2\nbackground;0\nleaf;1"),
        ("classes.csv", "Mine\nHabitat;Wert\nwet stone;2\nbackground;0\nleaf;1"),
        ("classes.csv", "Code,Name,Color\n2,wet stone,#000001\n0,background,#000002\n1,leaf,"),
        ("classes.csv", "Code,Name\nBG,background\nL1,leaf\nWS,wet stone"),
    ],
)
def test_a_title_is_no_class(tmp_path, check, name, text):
    save(tmp_path / name, text)
    assert check(folder(tmp_path, INDEX))["pixels"] == ALL


@pytest.mark.parametrize(
    ("name", "first"), [("classes.csv", "Tree cover"), ("classes.txt", "axis labels")]
)
def test_a_class_is_no_title(tmp_path, check, name, first):
    save(tmp_path / name, f"{first}\nleaf\nlegend")
    assert check(folder(tmp_path, INDEX))["pixels"] == {first: 10, "leaf": 8, "legend": 6}


@pytest.mark.parametrize(
    ("mask", "data"),
    [(INDEX, {}), (INDEX + 1, {"void": [0]}), (INDEX, {"classes": ["soil", "leaf"]})],
)
def test_a_first_line_that_may_be_either_is_asked_about(tmp_path, check, mask, data):
    save(tmp_path / "classes.csv", "Habitat\nsoil\nleaf\nstone")
    assert "is 'Habitat' a class or the column's title" in check(folder(tmp_path, mask, **data))
    save(tmp_path / "classes.csv", "name\nsoil\nleaf\nstone")
    assert check(folder(tmp_path, mask, **data))["pixels"]["leaf"] == 8
