import hashlib
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import safetensors.numpy

from jcseg_jax import InputError, load_backbone
from jcseg_jax.backbones.registry import BACKBONES, Part
from jcseg_jax.backbones.sources import AtAddress, OnHub
from jcseg_jax.backbones.weight_files import read_state_dict
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.regions.encoder import RegionEncoder
from jcseg_jax.runtime.progress import listening
from jcseg_jax.store.eviction import trim
from jcseg_jax.training.regions.vectors import VectorCache
from tests.helpers import save


def test_the_wrong_architecture_is_refused():
    lite0 = BACKBONES["efficientnet_lite0"][0].source.fetch()
    for name in ("vgg16", "efficientnet_lite2"):
        with pytest.raises(InputError, match=f"does not hold {name}"):
            load_backbone(name, lite0)


@pytest.mark.parametrize("name", ["efficientnet_lite1", "efficientnet_lite2"])
def test_a_larger_lite_says_where_to_get_its_file(name):
    address = f"https://huggingface.co/timm/tf_{name}.in1k/resolve/main/model.safetensors"
    with pytest.raises(InputError, match=f"Download {address} and set features.weights"):
        load_backbone(name)


@pytest.fixture(scope="module")
def lite0():
    return read_state_dict(BACKBONES["efficientnet_lite0"][0].source.fetch())


def load_tensors(folder, tensors):
    data = safetensors.numpy.save({name: array.copy() for name, array in tensors.items()})
    return load_backbone("efficientnet_lite0", save(folder / "w", data))


def test_tensors_of_another_architecture_are_refused_by_name(tmp_path, lite0):
    # EfficientNet-B0 has Lite0's tensors, and squeeze-and-excitation layers besides.
    b0 = lite0 | {"blocks.0.0.se.conv_reduce.weight": np.ones((8, 32, 1, 1), np.float32)}
    with pytest.raises(InputError, match=r"does not use \(blocks.0.0.se.conv_reduce.weight\)"):
        load_tensors(tmp_path, b0)
    with pytest.raises(InputError, match=r"'bn1\.bias' twice"):
        load_tensors(tmp_path, lite0 | {"module.bn1.bias": lite0["bn1.bias"]})


@pytest.mark.parametrize("prefix", ["_orig_mod.", "module._orig_mod.", "_orig_mod.module."])
def test_wrappers_and_another_classifier_change_nothing(tmp_path, lite0, prefix):
    tuned = lite0 | {"classifier.1.weight": np.ones((3, 1280), np.float32)}
    loaded = load_tensors(tmp_path, {prefix + name: array for name, array in tuned.items()})
    np.testing.assert_equal(loaded.arrays(), load_backbone().arrays())


def lite_pytorch_name(name):
    """What `efficientnet-lite-pytorch` calls a tensor of timm's Lite0."""
    module, _, tensor = name.rpartition(".")
    if not (found := re.fullmatch(r"blocks\.(\d)\.(\d)\.(\w+)", module)):
        return {"bn1": "_bn0", "bn2": "_bn1", "classifier": "_fc"}.get(
            module, f"_{module}"
        ) + f".{tensor}"
    index = (0, 1, 3, 5, 8, 11, 15)[int(found[1])] + int(found[2])
    layers = {"conv_dw": "depthwise_conv", "conv_pw": "project_conv"}
    if index:
        layers |= {"conv_pw": "expand_conv", "conv_pwl": "project_conv"}
        layers |= {"bn1": "bn0", "bn2": "bn1", "bn3": "bn2"}
    return f"_blocks.{index}._{layers.get(found[3], found[3])}.{tensor}"


def test_googles_weights_keep_their_epsilon_and_input_under_either_names(tmp_path, lite0):
    loaded = load_tensors(
        tmp_path, {lite_pytorch_name(name): lite0[name] for name in lite0}
    ).arrays()
    gain = lite0["bn1.weight"] / np.sqrt(lite0["bn1.running_var"] + 1e-3)
    stem = lite0["conv_stem.weight"].transpose(2, 3, 1, 0) * gain
    np.testing.assert_allclose(loaded["stem_kernel"], stem, rtol=1e-5)
    ported = lite0 | {"bn1.num_batches_tracked": np.array(0)}
    np.testing.assert_equal(load_tensors(tmp_path, ported).arrays(), loaded)


def test_other_weights_have_other_keys_in_the_cache(tmp_path, lite0):
    published = load_backbone()
    other = load_tensors(tmp_path, lite0 | {"bn1.bias": lite0["bn1.bias"] + 1})
    for key in (lambda net: Encoder(net).key, lambda net: VectorCache(RegionEncoder(net, 64)).key):
        assert key(load_backbone()) == key(published) != key(other)


def test_official_weights_are_downloaded_once_and_checked(server, tmp_path):
    data = bytes(range(256)) * 100
    source = AtAddress(server.url + "a.pth", hashlib.sha256(data).hexdigest()[:8])

    def refused(cause):
        with pytest.raises(InputError, match=f"{cause}.*features.weights"):
            source.fetch(tmp_path)
        assert not list(tmp_path.glob("weights/*"))

    refused("404")
    server.files["a.pth"] = data[1:]
    refused("SHA-256")
    server.files["a.pth"], server.cut = data, {"a.pth"}
    refused("Connection broken")
    server.cut, server.requests = set(), []
    assert [source.fetch(tmp_path).read_bytes() for _ in range(2)] == [data] * 2
    assert server.requests == ["a.pth"]
    assert [item.path.name for item in trim(tmp_path, 0)] == ["a.pth"]


def test_a_mirror_serves_only_when_the_hub_does_not(server, tmp_path, monkeypatch):
    server.files["a.pth"], digest = b"right", hashlib.sha256(b"right").hexdigest()
    part = Part(None, OnHub("a/b", "pinned", digest), AtAddress(server.url + "a.pth", digest[:8]))
    kept = save(tmp_path / "model.safetensors", b"right")
    with monkeypatch.context() as patch:
        patch.setattr("huggingface_hub.hf_hub_download", lambda *_, **__: str(kept))
        assert part.fetch(tmp_path) == kept and not server.requests
    assert part.fetch(tmp_path) == tmp_path / "weights" / "a.pth"


def test_a_folder_of_weights_is_searched_by_content(tmp_path):
    source = OnHub("a/b", "pinned", hashlib.sha256(b"right").hexdigest())
    save(tmp_path / "model.safetensors", b"other")
    with pytest.raises(InputError, match="does not hold the published"):
        source.find_in(tmp_path)
    right = save(tmp_path / "deep" / "renamed.safetensors", b"right")
    assert source.find_in(tmp_path) == right


def test_a_listener_hears_of_a_download_from_any_thread(tmp_path, monkeypatch):
    def download(*_, tqdm_class, **__):
        bars = [tqdm_class(total=5, disable=True) for _ in range(2)]
        with ThreadPoolExecutor(1) as thread:
            for bar, count in ((0, 3), (1, 2), (0, 2)):
                thread.submit(bars[bar].update, count).result()
        return save(tmp_path / "model.safetensors", b"right")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", download)
    events = []
    with listening(events.append):
        OnHub("a/b", "pinned", hashlib.sha256(b"right").hexdigest()).fetch()
    assert [(event.step, event.total) for event in events] == [(3, 5), (3, 5), (5, 5)]
