"""A run is replaced as a whole, and drafts do not outlive their writers."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from jcseg_jax import InputError, Segmenter
from jcseg_jax.store import checkpoint, runs
from jcseg_jax.store.atomic import replacing
from jcseg_jax.store.outputs import OutputFolder
from jcseg_jax.training.run_folder import replace_report
from tests.helpers import ROOT, save
from tests.store.kills import states_at_each_step

OLD = "config.json", "holdout.json", "disputed.json", "report.html", "scores/test/000000_a.npz"
NEW = "config.json", "holdout.json", "report.html", "scores/test/000001_b.npz"


def commit(root, age, names, model):
    save(runs.score_draft(root, "test") / names[-1].split("/")[-1], age)
    files = dict.fromkeys(names[:-1], age.encode())
    runs.replace_run(OutputFolder(root, overwrite=True), model, files)
    runs.remove_drafts(root)


def results(root):
    names = {*OLD, *NEW, "evaluations/a/report.html"}
    return {name: (root / name).read_text() for name in names if (root / name).exists()}


def test_a_kill_at_any_step_leaves_the_old_run_or_the_new(tmp_path):
    for age in ("old", "new"):
        checkpoint.save(tmp_path / age, {"age": age}, {"x": np.arange(3)}, overwrite=False)

    def model(age):
        return lambda run: shutil.copytree(tmp_path / age, run / "model")

    commit(root := tmp_path / "run", "old", OLD, model("old"))
    OutputFolder(place := root / "evaluations/a").write(place / "report.html", b"old")
    save(root / "notes.txt", "mine")
    whole, ages = {"old": results(root), "new": dict.fromkeys(NEW, "new")}, []
    for state in states_at_each_step(root, lambda: commit(root, "new", NEW, model("new"))):
        assert set(results(state).values()) <= {checkpoint.read_manifest(state / "model")["age"]}
        runs.finish_replacing(state)
        runs.remove_drafts(state)
        manifest = checkpoint.read_manifest(state / "model")
        assert checkpoint.read_arrays(state / "model", manifest)["x"].tolist() == [0, 1, 2]
        assert results(state) == whole[manifest["age"]]
        assert (state / "notes.txt").read_text() == "mine"
        assert len([*state.glob("model/arrays-*")]) == 1 and not [*state.rglob("*.part")]
        ages.append(manifest["age"])
    assert ages == sorted(ages, reverse=True) and min(map(ages.count, whole)) > 3


def save_alone(root, age):
    def resaved(run):
        """As if an earlier format had named the ages in capitals."""
        return {"age": checkpoint.read_manifest(run / "model")["age"].lower()}, arrays

    arrays = {"x": np.arange(3)}
    runs.save_model(root, ({"age": age}, arrays), overwrite=True, resaved=resaved)


def test_another_model_takes_the_results_along_even_under_a_kill(tmp_path, caplog):
    commit(root := tmp_path / "run", "old", OLD, lambda run: save_alone(run, "old"))
    OutputFolder(place := root / "evaluations/a").write(place / "report.html", b"old")
    mine = [save(root / name, "mine") for name in ("notes.txt", "examples.png", "config.json")]
    whole, ages = {"old": results(root), "new": {"config.json": "mine"}}, []
    for state in states_at_each_step(root, lambda: save_alone(root, "new")):
        age = checkpoint.read_manifest(state / "model")["age"]
        assert set(results(state).values()) <= {age, "mine"}
        with runs.claiming(state):
            ages.append(checkpoint.read_manifest(state / "model")["age"])
        assert results(state) == whole[ages[-1]]
        assert {(state / path.name).read_text() for path in mine} == {"mine"}
    assert ages == sorted(ages, reverse=True) and set(ages) == {"old", "new"}
    assert "not of the new model" in caplog.text


@pytest.mark.parametrize("stored", ["old", "OLD"], ids=["this format", "an earlier format"])
def test_the_same_model_keeps_its_results(tmp_path, stored):
    commit(tmp_path, "old", OLD, lambda run: save_alone(run, stored))
    save_alone(tmp_path, "old")
    assert results(tmp_path) == dict.fromkeys(OLD, "old")
    assert checkpoint.read_manifest(tmp_path / "model")["age"] == "old"


def test_a_model_is_not_put_beside_the_report_of_one_that_was_removed(tmp_path):
    model, mine = Segmenter.load(ROOT / "tests/saved/version_5"), tmp_path / "mine"
    OutputFolder(tmp_path).write(tmp_path / "report.html", b"old")
    with pytest.raises(InputError, match="overwrite"):
        model.save(tmp_path)
    save(mine / "report.html", "mine")
    model.save(mine)
    assert not (tmp_path / "model").exists() and (mine / "model").exists()


@pytest.mark.parametrize(("version", "left"), [(5, {"report.html": "old"}), (6, {})])
def test_a_segmenter_leaves_only_its_own_report(tmp_path, version, left):
    run = shutil.copytree(ROOT / "tests/saved/version_5", tmp_path / "run")
    OutputFolder(run).write(run / "report.html", b"old")
    Segmenter.load(ROOT / f"tests/saved/version_{version}").save(run, overwrite=True)
    assert results(run) == left


def test_loading_a_model_finishes_its_run(tmp_path):
    shutil.copytree(ROOT / "tests/saved/version_3", tmp_path / "run")
    new = tmp_path / "run/.jcseg-new-run"
    shutil.copytree(ROOT / "tests/saved/version_7/model", new / "model")
    checkpoint.stage(new / "model", tmp_path / "run/model")
    save(new / "report.html", "new")
    assert Segmenter.load(tmp_path / "run/model").classes == ["background", "foreground"]
    assert results(tmp_path / "run") == {"report.html": "new"}


def test_a_report_is_never_of_two_evaluations(tmp_path):
    folder = OutputFolder(tmp_path / "out")

    def report(age):
        replace_report(folder, dict.fromkeys(runs.REPORT_FILES, age))

    report(b"old")
    states = states_at_each_step(folder.root, lambda: report(b"new"))
    found = {frozenset(path.read_text() for path in own.glob("[!.]*")) for own in states}
    assert found == {frozenset(own) for own in ([], ["old"], ["new"])}


def test_only_the_drafts_of_dead_processes_are_removed(tmp_path):
    code = """if True:
        import os, pathlib, sys
        from jcseg_jax.store.atomic import replacing
        with replacing(pathlib.Path(sys.argv[1])):
            os._exit(0)"""
    OutputFolder(tmp_path).write(tmp_path / "sub/a", b"")
    subprocess.run([sys.executable, "-c", code, tmp_path / "sub/dead"], check=True, cwd=ROOT)
    mine = save(tmp_path / "film.part", "mine")
    assert len([*tmp_path.glob("sub/.*.part")]) == 1
    with replacing(tmp_path / "live"):
        OutputFolder(tmp_path)
    assert [path.name for path in (tmp_path / "sub").iterdir()] == ["a"]
    assert (tmp_path / "live").exists() and mine.exists()
