"""Any name that the file system allows works."""

import os
import shutil
import tempfile

import numpy as np
import pytest
import safetensors.numpy

from jcseg_jax import InputError, Segmenter
from jcseg_jax.backbones.weight_files import read_state_dict
from jcseg_jax.config.files import load_config
from jcseg_jax.store import checkpoint, orbax_folder
from tests.helpers import ROOT, save

OLD, NEW = {"x": np.arange(5.0)}, {"x": np.ones(3), "count": np.array(7)}
NOT_UTF8 = os.fsdecode(b"caf\xe9")
NAMES = [
    "proj [v2]",
    "a**b",
    "a\\b",
    "gs:",
    "a.__lock",
    NOT_UTF8,
    "é 图 (1), a+b@c=d~'&",
    "5%41#?|",
]


def restored(folder):
    return checkpoint.read_arrays(folder, checkpoint.read_manifest(folder))


def make(folder):
    try:
        folder.mkdir()
    except OSError:
        pytest.skip("this file system does not allow the name")
    return folder


@pytest.mark.parametrize("name", NAMES, ids=ascii)
def test_a_checkpoint_is_saved_replaced_and_moved(tmp_path, name):
    folder = make(tmp_path / name) / "model"
    for arrays in (OLD, NEW):
        checkpoint.save(folder, {}, arrays, overwrite=True)
        np.testing.assert_equal(restored(folder), arrays)
    assert len(list(folder.glob("arrays-*/manifest.ocdbt"))) == 1
    np.testing.assert_equal(restored(folder.rename(tmp_path / "plain")), NEW)


def test_the_temporary_folder_may_have_brackets_too(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(make(tmp_path / "[t]")))
    checkpoint.save(tmp_path / "[m]", {}, NEW, overwrite=False)
    np.testing.assert_equal(restored(tmp_path / "[m]"), NEW)


def test_a_version_1_model_loads_from_brackets(tmp_path):
    saved = ROOT / "tests" / "saved" / "version_1"
    moved = shutil.copytree(saved, tmp_path / "proj [v2]")
    np.testing.assert_equal(restored(moved / "model"), restored(saved / "model"))
    assert Segmenter.load(moved).classes == checkpoint.read_manifest(saved / "model")["classes"]


def test_a_checkpoint_that_orbax_left_without_its_index_loads(tmp_path):
    checkpoint.save(tmp_path, {}, NEW, overwrite=False)
    (arrays,) = tmp_path.glob("arrays-*")
    (arrays / "manifest.ocdbt").unlink()
    shutil.rmtree(arrays / "d")
    np.testing.assert_equal(restored(tmp_path), NEW)


@pytest.mark.parametrize("written", [None, {"x": np.zeros(3)}], ids=["nothing", "other arrays"])
def test_a_save_that_does_not_read_back_replaces_nothing(tmp_path, monkeypatch, written):
    checkpoint.save(tmp_path, {}, OLD, overwrite=False)
    write = orbax_folder.write
    monkeypatch.setattr(orbax_folder, "write", lambda folder, _: written and write(folder, written))
    with pytest.raises(OSError, match=tmp_path.name):
        checkpoint.save(tmp_path, {}, NEW, overwrite=True)
    np.testing.assert_equal(restored(tmp_path), OLD)
    assert len(list(tmp_path.glob("arrays-*"))) == 1


def test_a_checkpoint_replaced_under_its_reader_is_not_called_damaged(tmp_path):
    checkpoint.save(tmp_path, {}, OLD, overwrite=False)
    manifest = checkpoint.read_manifest(tmp_path)
    checkpoint.save(tmp_path, {}, NEW, overwrite=True)
    with pytest.raises(InputError, match="Load it again"):
        checkpoint.read_arrays(tmp_path, manifest)


def test_weights_are_read_under_a_name_that_is_not_utf8(tmp_path):
    path = save(make(tmp_path / NOT_UTF8) / "w", safetensors.numpy.save(OLD))
    np.testing.assert_equal(read_state_dict(path), OLD)


def test_a_tilde_that_names_no_user_is_part_of_the_name(tmp_path):
    config = load_config(save(tmp_path / "c.yaml", "output: ~old runs\ndata: {}"))
    assert config.output == tmp_path / "~old runs"


def test_a_checkpoint_does_not_say_where_it_was_saved(tmp_path):
    checkpoint.save(tmp_path / "private-name", {}, OLD, overwrite=False)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert files and not any(b"private-name" in path.read_bytes() for path in files)
