"""What a user would do to a model's scores instead of calling `calibrate`."""

import numpy as np
import torch
from rankseg import RankSEG
from torch.nn import functional

from jcseg_jax.calibration.pixel_sample import PixelSample

_TEMPERATURES = np.union1d(np.arange(-10, 17) / 10, np.arange(-16, 17) / 40)


def logit_adjustments(log_priors: np.ndarray) -> np.ndarray:
    """(temperatures, 2, classes): a and b (Menon et al., ICLR 2021)."""
    return np.array([(-np.ones(len(log_priors)), t * log_priors) for t in _TEMPERATURES])


def vector_scaling(sample: PixelSample) -> np.ndarray:
    """(2, classes): the a and b of least cross-entropy (Guo et al., ICML 2017)."""
    scores, labels = torch.tensor(sample.scores).clamp(min=-50), torch.tensor(sample.labels).long()
    weights = torch.tensor(sample.weights / sample.weights.sum(), dtype=torch.float32)
    logarithms, b = (torch.zeros(scores.shape[1], requires_grad=True) for _ in range(2))
    optimizer = torch.optim.LBFGS([logarithms, b], max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        logits = scores * logarithms.exp() - b
        value = weights @ functional.cross_entropy(logits, labels, reduction="none")
        value.backward()
        return value

    optimizer.step(loss)
    return torch.stack([-logarithms.exp(), b]).detach().numpy().astype(float)


def rankseg_labels(scores: np.ndarray, sigmoids: np.ndarray) -> np.ndarray:
    """For one image's (H, W, C) scores, whose probabilities are the softmax of -(a * s + b)."""
    a, b = sigmoids.astype(np.float32)
    chances = torch.tensor(-(scores * a + b)).softmax(dim=2).permute(2, 0, 1).contiguous()
    # A class that is nowhere likely is pruned anyway, and would only take time.
    likely = torch.nonzero(chances.amax(dim=(1, 2)) > 0.5)[:, 0]
    if len(likely) < 2:
        likely = torch.arange(len(chances))
    return likely[RankSEG(metric="IoU").predict(chances[None, likely])[0]].numpy()
