"""ResNet-18 against PyTorch's modules, and the coarse DINOv2 against the benchmarks' peer."""

import jax
import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image
from torch import nn

from benchmarks.peers.pair import TorchDinov2, TorchResNet, normalised
from jcseg_jax.backbones.dinov2 import Dinov2
from jcseg_jax.backbones.resnet import ResNet18
from jcseg_jax.backbones.weight_files import fill
from jcseg_jax.data.demo import scene
from tests.pytorch.test_dinov2 import TINY, small_weights

CANVASES = scene(0, 0)[0][None, :96]


class Block(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        stride = outputs // inputs
        self.conv1, self.bn1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), norm(outputs)
        self.conv2, self.bn2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False), norm(outputs)
        shortcut = nn.Conv2d(inputs, outputs, 1, stride, bias=False), norm(outputs)
        self.downsample = nn.Sequential(*shortcut[: 2 * (stride > 1)])

    def forward(self, x):
        return (self.bn2(self.conv2(self.bn1(self.conv1(x)).relu())) + self.downsample(x)).relu()


def norm(channels):
    layer = nn.BatchNorm2d(channels)
    for values in (layer.weight, layer.running_var):
        nn.init.uniform_(values, 0.5, 1.5)
    for values in (layer.bias, layer.running_mean):
        nn.init.normal_(values, 0, 0.3)
    return layer


@pytest.fixture
def resnet(tmp_path):
    """In torchvision's layout, up to the third stage."""
    torch.manual_seed(0)
    network = nn.Module()
    network.conv1, network.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), norm(64)
    for stage, (inputs, outputs) in enumerate([(64, 64), (64, 128), (128, 256)], 1):
        network.add_module(
            f"layer{stage}", nn.Sequential(Block(inputs, outputs), Block(outputs, outputs))
        )
    safetensors.torch.save_file(network.state_dict(), tmp_path / "resnet")
    return network.eval(), fill(ResNet18(), tmp_path / "resnet", "ResNet-18")


@torch.no_grad()
def test_resnets_stages_match(resnet):
    network, ours = resnet
    x = normalised(np.pad(CANVASES, ((0, 0), (0, 1), (0, 1), (0, 0)), mode="edge"))
    stem = network.bn1(network.conv1(x)).relu()
    first = network.layer1(nn.MaxPool2d(3, 2, 1)(stem))
    found = jax.jit(ResNet18.stages)(ours, CANVASES)
    peer = TorchResNet(network.state_dict()).stages(CANVASES)
    for own, theirs, expected in zip(
        found, peer, (stem, first, network.layer2(first)), strict=True
    ):
        np.testing.assert_allclose(own, expected.permute(0, 2, 3, 1), atol=1e-4)
        np.testing.assert_allclose(theirs, expected, atol=1e-4)


def test_each_map_is_projected_on_what_the_next_stage_reads_most(resnet):
    network, ours = resnet
    for stage, layer in enumerate(ours.projections, 1):
        kernel = getattr(network, f"layer{stage}")[0].conv1.weight.detach().numpy()
        kernel = (
            kernel / np.linalg.norm(kernel.reshape(len(kernel), -1), axis=1)[:, None, None, None]
        )
        reads = kernel.swapaxes(0, 1).reshape(kernel.shape[1], -1)
        strengths = np.linalg.norm(np.asarray(layer.kernel[...]).T @ reads, axis=1)
        np.testing.assert_allclose(strengths, np.linalg.svdvals(reads)[: len(strengths)], rtol=1e-3)


def test_coarse_tokens_of_several_layers_lie_where_the_peers_do(tmp_path, monkeypatch):
    state = small_weights(tmp_path, monkeypatch)
    # Smooth, since the two resample the image by different routes.
    small = Image.fromarray(np.random.default_rng(0).integers(256, size=(3, 5, 3), dtype=np.uint8))
    canvases = np.asarray(small.resize((160, 96), Image.Resampling.BICUBIC))[None]
    ours = fill(Dinov2(TINY, (1, 2), 24), tmp_path / "weights", "DINOv2")
    found = jax.jit(Dinov2.__call__)(ours, canvases)
    for own, theirs in zip(found, TorchDinov2(state, (1, 2), 24).maps(canvases), strict=True):
        expected = theirs.permute(0, 2, 3, 1).numpy()
        assert np.abs(own - expected).mean() < 0.1 * np.abs(np.diff(expected, axis=2)).mean()
