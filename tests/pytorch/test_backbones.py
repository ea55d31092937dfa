"""The Flax backbones against PyTorch."""

import shutil

import jax
import numpy as np
import pytest
import safetensors.torch
import skimage.data
import torch
from torch import nn
from torch.nn import functional

from benchmarks.peers.efficientnet import TorchBackbone, TorchLite, lite0_state
from jcseg_jax import Segmenter, load_backbone, train_model
from jcseg_jax.backbones.registry import empty_backbone
from jcseg_jax.data.demo import scene
from jcseg_jax.regions import pooling
from jcseg_jax.regions.descriptors import RegionBatch, descriptor_of
from tests.helpers import demo_config

PHOTO = skimage.data.astronaut()
CROPS = PHOTO[None, 30:254, 120:344]
ODD_CROPS = np.pad(CROPS, ((0, 0), (0, 1), (0, 1), (0, 0)), "edge")
BOXES = np.array([[0, 0, 64, 96], [10, 17, 50, 40], [60, 90, 64, 96], [5, 5, 6, 6]])


def torchvision_layout(name):
    torch.manual_seed(0)
    layers = []
    if name == "alexnet":
        shapes = [(3, 64, 11, 4, 2), (64, 192, 5, 1, 2), (192, 384, 3, 1, 1), (384, 256, 3, 1, 1)]
        for index, shape in enumerate([*shapes, (256, 256, 3, 1, 1)]):
            layers += [nn.Conv2d(*shape), nn.ReLU()] + [nn.MaxPool2d(3, 2)] * (index in (0, 1, 4))
        head = [nn.Dropout(), nn.Linear(9216, 4096), nn.ReLU()]
    else:
        inputs = 3
        for width, repeats in ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3)):
            for _ in range(repeats):
                layers, inputs = [*layers, nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU()], width
            layers.append(nn.MaxPool2d(2))
        head = [nn.Linear(25088, 4096), nn.ReLU()]
    for layer in layers:
        if isinstance(layer, nn.Conv2d):
            nn.init.kaiming_normal_(layer.weight)
    network = nn.ModuleDict(
        {"features": nn.Sequential(*layers), "classifier": nn.Sequential(*head)}
    )
    return network.eval().requires_grad_(False)


def normalised(images):
    x = (torch.tensor(images) / 255 - torch.tensor([0.485, 0.456, 0.406])) / torch.tensor(
        [0.229, 0.224, 0.225]
    )
    return x.permute(0, 3, 1, 2)


def roi_pool(grid, box):
    top, left, bottom, right = (int(v / 16 + 0.5) for v in box - [0, 0, 1, 1])
    padded = functional.pad(grid, (0, 1, 0, 1))
    return functional.adaptive_max_pool2d(padded[..., top : bottom + 1, left : right + 1], 7)


def assert_close(ours, theirs, tolerance):
    assert np.abs(np.asarray(ours) - theirs.numpy()).max() < tolerance * theirs.abs().max()


def test_lite0_differs_from_timms_only_by_its_grey_border():
    ours = jax.jit(lambda net: net(CROPS))(load_backbone())
    timms = TorchLite(lite0_state())(normalised(ODD_CROPS))
    for our, plain, framed in zip(ours, timms, TorchBackbone().maps(CROPS), strict=True):
        assert_close(our, framed.permute(0, 2, 3, 1), 1e-4)
        assert (framed - plain).norm() < 0.06 * plain.norm()


def test_lite0_pads_an_even_crop_as_tensorflow_does():
    peer = TorchLite(lite0_state())
    peer.stem[0].padding = 0, 0
    for layer in peer.stages.modules():
        if getattr(layer, "stride", None) == (2, 2):
            pad, layer.padding = nn.ZeroPad2d((layer.padding[0] - 1, layer.padding[0]) * 2), (0, 0)
            layer.register_forward_pre_hook(lambda _, inputs, pad=pad: pad(*inputs))
    framed = np.pad(CROPS, ((0, 0), (0, 1), (0, 1), (0, 0)), constant_values=127)
    theirs = peer.head(peer(normalised(framed))[-1]).mean((2, 3))
    assert_close(load_backbone().fc6(CROPS), theirs, 1e-4)


def test_a_larger_lite_under_timms_names_is_read_as_googles(tmp_path):
    state = lite0_state()
    # Lite1 is Lite0 with one more block in each inner stage.
    for stage, blocks in enumerate((2, 2, 3, 3, 4), 1):
        for name in [name for name in state if name.startswith(f"blocks.{stage}.1.")]:
            state[name.replace(f"{stage}.1", f"{stage}.{blocks}")] = state[name].clone()
    safetensors.torch.save_file(state, tmp_path / "model.safetensors")
    backbone, peer = (
        load_backbone("efficientnet_lite1", tmp_path / "model.safetensors"),
        TorchLite(state, 1e-3),
    )
    last = peer((torch.tensor(ODD_CROPS).permute(0, 3, 1, 2) - 127.0) / 128)[-1]
    assert_close(
        jax.jit(lambda net: net.embed(ODD_CROPS))(backbone), peer.head(last).mean((2, 3)), 1e-4
    )
    lite2 = empty_backbone("efficientnet_lite2")
    assert (lite2.channels, len(lite2.blocks)) == ((16, 24, 48, 120, 352), 21)


@pytest.mark.parametrize("name", ["alexnet", "vgg16"])
def test_the_papers_backbones_match_and_run_the_whole_pipeline(name, tmp_path, monkeypatch):
    monkeypatch.setattr("jcseg_jax.regions.finetune.REGIONS_PER_STEP", 4)
    peer = torchvision_layout(name)
    torch.save(peer.state_dict(), tmp_path / "weights.pth")
    backbone = load_backbone(name, tmp_path / "weights.pth")
    assert_close(
        backbone.fc6(CROPS), peer.classifier(peer.features(normalised(CROPS)).flatten(1)), 1e-4
    )

    image = PHOTO[None, 100:164, 200:296]
    if name == "alexnet":
        crops = [normalised(image[:, t:b, le:r]) for t, le, b, r in BOXES]
        grids = peer.features(
            torch.cat([functional.interpolate(c, 224, mode="bilinear") for c in crops])
        )
    else:
        grid = peer.features[:-1](normalised(image))
        grids = torch.cat([roi_pool(grid, box) for box in BOXES])
    regions = RegionBatch(jax.device_put(BOXES / [64, 96, 64, 96]), None)
    grids_of, pool, *_ = descriptor_of(backbone)
    ours = jax.jit(lambda net: pool(net, (grids_of(net, jax.device_put(image))[0][0],), regions))(
        backbone
    )
    assert_close(ours, peer.classifier(grids.flatten(1)), 1e-4)

    # Its gradient takes long to compile, and the forward pass is checked above.
    monkeypatch.setattr("jcseg_jax.backbones.winograd._FEWEST_ROWS", 99)
    features = {
        "backbone": name,
        "weights": tmp_path / "weights.pth",
        "size": 32,
        "dimensions": None,
    }
    config = demo_config(
        tmp_path, features=features, svm={"samples": "paper"}, finetune={"steps": 2}
    )
    model = train_model(config, ["data.scenes=2", "regions.min_size=1500"])
    (tmp_path / "weights.pth").unlink()
    loaded = Segmenter.load(tmp_path / "run")
    before, after = backbone.arrays(), loaded.scorer.encoder.backbone.arrays()
    assert (before["convolutions_4_kernel"] != after["convolutions_4_kernel"]).any()
    assert loaded.scorer.svms.shape[1] == 4097
    np.testing.assert_array_equal(loaded.predict(scene(1, 0)[0]), model.predict(scene(1, 0)[0]))
    shutil.rmtree(tmp_path)


def test_roi_pooling_on_random_boxes():
    random = np.random.default_rng(0)
    grid = random.random((20, 15, 3), np.float32)
    corners = np.sort(random.integers([320, 240], size=(50, 2, 2)), axis=1).reshape(50, 4)
    boxes = corners + np.array([0, 0, 1, 1])
    theirs = torch.stack([roi_pool(torch.tensor(grid).permute(2, 0, 1), box) for box in boxes])
    ours = pooling.roi_max_pool(jax.device_put(grid), jax.device_put(boxes), 16)
    np.testing.assert_array_equal(ours, theirs.permute(0, 2, 3, 1))


def test_vgg16_is_read_in_timms_layout_where_fc6_is_a_convolution(tmp_path):
    layers = {"fc1": nn.Conv2d(512, 4096, 7), "fc2": nn.Conv2d(4096, 2, 1)}
    peer = torchvision_layout("vgg16")
    del peer["classifier"]
    peer.update({"pre_logits": nn.ModuleDict(layers), "head": nn.Linear(2, 2)})
    torch.save(peer.requires_grad_(False).state_dict(), tmp_path / "weights.pth")
    theirs = layers["fc1"](peer.features(normalised(CROPS))).relu().flatten(1)
    assert_close(load_backbone("vgg16", tmp_path / "weights.pth").fc6(CROPS), theirs, 1e-4)
