"""SAM 2.1 tiny as `transformers` runs it, for prompts in a picture's pixels."""

from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch.nn import functional
from transformers import Sam2Config, Sam2Model

from jcseg_jax.backbones.sam.outliner import SIDE, Prompt

_MEAN, _SPREAD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[:, :, None, None]


class Reference:
    """Resizes as `Sam2Processor` does, which would need torchvision."""

    def __init__(self, weights: Path, dtype: torch.dtype = torch.float32) -> None:
        self.model, self.dtype = Sam2Model(Sam2Config()).eval(), dtype
        state = safetensors.torch.load_file(weights)
        self.model.load_state_dict({name: state[name] for name in self.model.state_dict()})
        self.model.to(dtype)

    @torch.inference_mode()
    def encode(self, picture: np.ndarray) -> None:
        pixels = torch.tensor(picture).permute(2, 0, 1)[None]
        pixels = functional.interpolate(pixels, (SIDE, SIDE), mode="bilinear", antialias=True)
        pixels = ((pixels / 255 - _MEAN) / _SPREAD).to(self.dtype)
        self.shape, self.embeddings = picture.shape[:2], self.model.get_image_embeddings(pixels)

    @torch.inference_mode()
    def decode(self, prompt: Prompt, several: bool = True) -> tuple[torch.Tensor, torch.Tensor]:
        """The logits and the qualities of three alternatives, or of the lone answer."""
        inputs = {}
        if len(prompt.clicks):
            labels = [1] * len(prompt.inside) + [0] * len(prompt.outside)
            inputs["input_points"] = self._placed(prompt.clicks)[None, None]
            inputs["input_labels"] = torch.tensor([[labels]])
        if prompt.box is not None:
            inputs["input_boxes"] = self._placed(prompt.corners).reshape(1, 1, 4)
        if prompt.earlier is not None:
            inputs["input_masks"] = torch.tensor(prompt.earlier, dtype=self.dtype)[None, None]
        answer = self.model(image_embeddings=self.embeddings, multimask_output=several, **inputs)
        return answer.pred_masks[0, 0].float(), answer.iou_scores[0, 0].float()

    def masks(self, prompt: Prompt) -> np.ndarray:
        """Boolean, in the picture's pixels, best first.

        Several clicks are also given as a correction of the first one's outline, for three more.
        """
        answers = [self.decode(prompt)]
        if len(prompt.clicks) > 1:
            logits, quality = self.decode(Prompt(prompt.inside[:1]))
            answers.append(self.decode(prompt._replace(earlier=logits[quality.argmax()].numpy())))
        logits, quality = map(torch.cat, zip(*answers, strict=True))
        logits = logits[quality.argsort(descending=True)][None]
        return (functional.interpolate(logits, self.shape, mode="bilinear")[0] > 0).numpy()

    def _placed(self, points: np.ndarray) -> torch.Tensor:
        """The model takes columns first, and adds half a pixel."""
        return torch.tensor(points / self.shape * SIDE - 0.5).flip(1).float()
