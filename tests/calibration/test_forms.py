"""Each form in which a network gives its logits calibrates, and applies, as the plain one does."""

import itertools
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, softmax

from jcseg_jax import Calibration, InputError, calibrate, calibrate_batch
from jcseg_jax.calibration import score_set
from jcseg_jax.cli import main
from tests.helpers import network_logits

LOGITS, LABELS = network_logits()
FIRST, WITH_255 = np.moveaxis(LOGITS, -1, 1), LABELS.astype(np.uint8)


@pytest.fixture(scope="module")
def plain():
    return calibrate(LOGITS, LABELS)


def same(result, expected):
    np.testing.assert_array_equal([result.a, result.b], [expected.a, expected.b])
    assert result.loss == expected.loss < expected.initial_loss


def reused_buffer():
    buffer = np.empty_like(LOGITS[0])
    for buffer[:], labels in zip(LOGITS, LABELS, strict=True):
        yield buffer, labels


def in_batches(array):
    return [array[:5], array[5:6], array[6:]]


def shared_iterator():
    scores, labels = itertools.tee(zip(LOGITS, LABELS, strict=True))
    return (pair[0] for pair in scores), (pair[1] for pair in labels)


CALLS = {
    "channels first": lambda: calibrate(FIRST, LABELS, channels_first=True),
    "void 255": lambda: calibrate(LOGITS, WITH_255, void=255),
    "several voids": lambda: calibrate(LOGITS, np.where(LABELS < 0, -100, LABELS), void=(9, -100)),
    "jax": lambda: calibrate(jnp.asarray(LOGITS), jnp.asarray(LABELS)),
    "bfloat16": lambda: calibrate(jnp.asarray(LOGITS, jnp.bfloat16), LABELS),
    "iterators": lambda: calibrate(iter(LOGITS), iter(LABELS)),
    "one iterator": lambda: calibrate(LOGITS, iter(LABELS)),
    "two ends of one iterator": lambda: calibrate(*shared_iterator()),
    "pairs in one buffer": lambda: calibrate(reused_buffer()),
    "dicts": lambda: calibrate({"scores": s, "labels": t} for s, t in reused_buffer()),
    "batches": lambda: calibrate(
        zip(in_batches(FIRST), in_batches(WITH_255), strict=True), channels_first=True, void=255
    ),
    "labels with a first channel": lambda: calibrate(FIRST, LABELS[:, None], channels_first=True),
    "batches of those": lambda: calibrate([FIRST], [LABELS[:, None]], channels_first=True),
    "labels with a last channel": lambda: calibrate([LOGITS], [LABELS[..., None]]),
    "a batch of experiments": lambda: calibrate_batch(
        iter(FIRST), [{}], labels=WITH_255, channels_first=True, void=255
    ).calibrations[0],
}


@pytest.mark.parametrize("form", CALLS)
def test_a_form_gives_the_plain_result(form, plain):
    before = LABELS.copy()
    same(CALLS[form](), plain)
    np.testing.assert_array_equal(LABELS, before)


def test_an_iterator_beyond_memory_goes_to_disk(monkeypatch, tmp_path, plain):
    monkeypatch.setattr(score_set, "_SPOOL_IN_MEMORY", 1000)
    same(calibrate(reused_buffer()), plain)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(InputError, match="TMPDIR"):
        calibrate(reused_buffer())


def test_one_image_needs_no_list():
    same(calibrate(LOGITS[0], LABELS[0]), calibrate(LOGITS[:1], LABELS[:1]))


def test_apply_takes_the_forms_and_remembers_its_own(plain, tmp_path):
    expected = np.argmin(plain.a * LOGITS + plain.b, axis=-1)
    calibrate(FIRST, LABELS, channels_first=True).save(tmp_path)
    first = Calibration.load(tmp_path)
    for found in (
        plain.apply(LOGITS),
        plain.apply(jnp.asarray(FIRST, jnp.bfloat16), channels_first=True),
        first.apply(FIRST),
        first.apply(LOGITS),
        [first.apply({"scores": s, "labels": t}) for s, t in zip(FIRST, WITH_255, strict=True)],
    ):
        np.testing.assert_array_equal(found, expected)
    with pytest.raises(InputError, match="channels-first"):
        plain.apply(FIRST[0])


@pytest.mark.parametrize("search", [None, pytest.param("grid", marks=pytest.mark.slow)])
@pytest.mark.parametrize("size", [(48, 60), (33, 47)])
def test_smaller_logits_are_enlarged_bilinearly(size, search):
    enlarged = np.asarray(jax.image.resize(LOGITS, (len(LOGITS), *size, 4), "bilinear"))
    labels = np.argmax(enlarged + np.array([0, 1, -1, 2]), axis=-1)
    small, full = (calibrate(own, labels, search=search) for own in (LOGITS, enlarged))
    assert small.loss == pytest.approx(full.loss, abs=2e-3) and small.loss < small.initial_loss
    assert np.mean(small.apply(LOGITS, size=size) != small.apply(enlarged)) < 1e-3
    assert small.apply({"scores": LOGITS[0], "labels": labels[0]}).shape == size


@pytest.mark.parametrize("probabilities", [False, True])
@pytest.mark.parametrize("axis", [None, 1, -1])
def test_one_logit_a_pixel(axis, probabilities):
    logit, labels = LOGITS[..., 3] - LOGITS[..., :3].max(axis=-1), LABELS == 3
    pair = np.stack([0 * logit, logit], axis=-1)
    expected = calibrate(pair, labels, objective="dice")
    given = expit(logit) if probabilities else logit
    given = given if axis is None else np.expand_dims(given, axis)
    result = calibrate(given, labels, objective="dice", channels_first=axis == 1)
    assert result.initial_loss == pytest.approx(expected.initial_loss, abs=1e-6)
    assert result.loss == pytest.approx(expected.loss, abs=2e-3)
    assert result.loss < result.initial_loss - 0.02
    assert np.mean(result.apply(given) != expected.apply(pair)) < 1e-3
    np.testing.assert_array_equal(result.apply(given[0]), result.apply(given)[0])


def test_probabilities_calibrate_as_their_logits_and_a_and_b_act_on_them(plain):
    chances = softmax(LOGITS, axis=-1)
    result = calibrate(chances, LABELS)
    assert result.loss == pytest.approx(plain.loss, abs=0.01)
    labels = np.argmin(result.a * chances + result.b, axis=-1)
    np.testing.assert_array_equal(result.apply(chances), labels)
    assert np.mean(result.apply(LOGITS) != labels) < 1e-3


def test_a_calibration_of_logits_does_not_misread_probabilities(plain):
    chances, fields = softmax(LOGITS, axis=-1), {"b": plain.b, "form": plain.form}
    offsets = Calibration(-np.ones(4), **fields)
    assert np.mean(offsets.apply(chances) != offsets.apply(LOGITS)) < 1e-3
    with pytest.raises(InputError, match="before the softmax"):
        Calibration(-np.arange(1.0, 5), **fields).apply(chances)


@pytest.mark.parametrize(
    "options", ["--channels-first --void 255", "--set channels_first=true void=255"]
)
def test_the_command_has_the_same_options(options, plain, tmp_path, capsys):
    for index, (scores, labels) in enumerate(zip(FIRST, WITH_255, strict=True)):
        np.savez(tmp_path / f"{index:02}.npz", scores=scores, labels=labels)
    assert main(["calibrate", str(tmp_path), "--out", str(tmp_path), *options.split()]) == 0
    result = Calibration.load(tmp_path)
    same(result, plain)
    assert str(result) in capsys.readouterr().out
    np.testing.assert_array_equal(result.apply(tmp_path / "03.npz"), plain.apply(LOGITS[3]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calibrate(FIRST[..., ::2, ::2], LABELS), "channels_first"),
        (lambda: calibrate(LOGITS, WITH_255), "void=255"),
        (lambda: calibrate(LOGITS, LABELS, void="sky"), "void"),
        (lambda: calibrate(iter(LOGITS), iter(LABELS[:3])), "labels: ends after 3"),
        (lambda: calibrate(iter([])), "holds no scores"),
        (lambda: calibrate(None), "one array an image"),
        (lambda: calibrate([LOGITS], [LABELS[:3]]), "batch of 12 images"),
        (lambda: calibrate(LOGITS, LABELS[:, ::2]), "Resize to match"),
        (lambda: calibrate(LOGITS, 0 * LABELS - 1), "Every pixel is void"),
        (lambda: Calibration(-np.ones(4), np.zeros(4)).apply(LOGITS, size=(0, 3)), "size"),
        (lambda: Calibration(-np.ones(4), np.zeros(4)).apply(LOGITS[0, 0]), "4 classes"),
    ],
)
def test_a_wrong_form_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
