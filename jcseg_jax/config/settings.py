"""Typed settings. Every default is the recommended recipe; docs/configuration.md lists them."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import platformdirs
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from jcseg_jax.config.base import Settings
from jcseg_jax.config.data import DataSettings
from jcseg_jax.config.recipes import CNN, RECIPES, Recipe


def default_cache() -> Path:
    """For a user without a home, a place that cannot be written: that fails only what needs it."""
    try:
        return platformdirs.user_cache_path("jcseg-jax")
    except RuntimeError:
        return Path(os.devnull, "jcseg-jax")


def _grid(value: Any) -> Any:
    if not isinstance(value, dict):
        return list(value) if isinstance(value, np.ndarray) else value
    if set(value) != {"from", "to", "count"} or not 0 < int(value["count"]) <= 1000:
        raise ValueError("expected a list of values, or {from, to, count} with count up to 1000")
    return np.linspace(float(value["from"]), float(value["to"]), int(value["count"])).tolist()


def _negative(value: float) -> float:
    if value >= 0:
        raise ValueError("every a must be negative, so that the sigmoid rises with the score")
    return value


def checked_views(value: int) -> int:
    if value not in (1, 2, 4):
        raise ValueError("expected 1, 2 or 4 views")
    return int(value)


_REGULARIZATION = 100.0
Slope = Annotated[float, AfterValidator(_negative)]
Floors = dict[Any, Annotated[float, Field(ge=0, le=1)]]  # by a class's name or index


class RegionSettings(Settings):
    method: Literal["selective_search", "felzenszwalb"] = "selective_search"
    scale: PositiveFloat = 100.0
    sigma: NonNegativeFloat = 0.8
    min_size: PositiveInt = 100
    max_side: int = Field(default=512, ge=16, le=2048)


class FeatureSettings(Settings):
    backbone: Any = None  # a name, a folder or a function
    revision: str | None = Field(default=None, coerce_numbers_to_str=True)
    weights: Path | None = None
    zoom: PositiveFloat | None = None
    size: int | None = Field(default=None, ge=32, le=2048)
    dimensions: PositiveInt | None = 512
    crop: int | None = Field(default=None, ge=32, le=512)

    @property
    def backbone_name(self) -> str | None:
        if not callable(self.backbone):
            return self.backbone
        return f"function {getattr(self.backbone, '__name__', type(self.backbone).__name__)}"

    @field_validator("backbone")
    @classmethod
    def _check_backbone(cls, value: Any) -> Any:
        if not (value is None or isinstance(value, str | Path) or callable(value)):
            raise ValueError("expected a name, a folder or a function")
        return str(value) if isinstance(value, Path) else value

    @field_serializer("backbone", when_used="json")
    def _by_name(self, _: Any) -> str | None:
        return self.backbone_name


class FinetuneSettings(Settings):
    steps: NonNegativeInt = 0
    learning_rate: PositiveFloat = 1e-3
    checkpoint_every: PositiveInt = 200


class PixelSettings(Settings):
    head: str | None = None  # a name in `heads/registry.py`
    scale: float | None = Field(default=None, gt=0, le=8)
    steps: PositiveInt | None = None
    region_weight: float | None = Field(default=None, ge=0, le=100)
    views: Annotated[int, AfterValidator(checked_views)] | None = None
    depth: bool = True
    cleaning: bool = True


class SvmSettings(Settings):
    samples: Literal["purity", "paper"] = "purity"
    regularization: PositiveFloat = _REGULARIZATION
    c: PositiveFloat | None = None
    tolerance: PositiveFloat = 0.01
    working_set: int = Field(default=40_000, ge=100)
    rounds: NonNegativeInt | None = None
    self_training: bool = True

    @property
    def fixed_c(self) -> float | None:
        """A run's config.json has both, and then a `regularization` that was changed counts."""
        return self.c if self.regularization == _REGULARIZATION else None


class CalibrationSettings(Settings):
    objective: Any = None  # a name, or {name: weight}
    class_weights: dict[Any, NonNegativeFloat] | list[NonNegativeFloat] | None = None
    min_recall: Floors | None = None
    min_precision: Floors | None = None
    search: Literal["smooth", "grid", "exact"] | None = None
    a_start: Slope | None = None
    b_start: float | None = None
    a_grid: Annotated[list[Slope], BeforeValidator(_grid), Field(min_length=1)] | None = None
    b_grid: Annotated[list[float], BeforeValidator(_grid), Field(min_length=1)] | None = None
    max_sweeps: PositiveInt = 50
    bootstraps: NonNegativeInt = 0
    subset: float = Field(default=1.0, gt=0, le=1)
    seed: NonNegativeInt = 0
    memory_gb: PositiveFloat | None = None

    @property
    def asks_for_descent(self) -> bool:
        given = self.a_start, self.b_start, self.a_grid, self.b_grid
        return self.search in ("grid", "exact") or any(value is not None for value in given)

    @property
    def is_constrained(self) -> bool:
        return bool(self.objective == "area" or self.min_recall or self.min_precision)

    def without_floors(self) -> Self:
        return self.changed(min_recall=None, min_precision=None)

    def unconstrained(self) -> Self:
        """The search that the constraints start from. True areas are to cost the least accuracy."""
        of_area = {"objective": "pixel_accuracy", "class_weights": None}
        plain = self.without_floors()
        return plain.changed(**of_area) if self.objective == "area" else plain

    @model_validator(mode="after")
    def _check_search(self) -> Self:
        if self.search == "smooth" and self.asks_for_descent:
            raise ValueError("the smooth search takes no start or grid; use search=grid or exact")
        return self

    @field_validator("objective")
    @classmethod
    def _check_objective(cls, value: Any) -> Any:
        if value is None or isinstance(value, str):
            return value
        try:
            blend = {str(name): float(weight) for name, weight in value.items()}
        except (AttributeError, TypeError, ValueError):
            blend = {}
        if not 0 < sum(blend.values()) < np.inf or min(blend.values()) < 0:
            raise ValueError("expected a name, or positive weights as in {mean_iou: 2, ...}")
        if blend.get("area"):
            if sum(map(bool, blend.values())) > 1:
                raise ValueError("area fixes every class's size, so it blends with no other")
            return "area"
        return blend


class ScoreForm(Settings):
    """What is known of another model's scores and their labels."""

    channels_first: bool = False
    void: list[int] = Field(default=[])
    priors: list[NonNegativeFloat] | None = None

    @field_validator("void", "priors", mode="before")
    @classmethod
    def _as_list(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None:
            return [] if info.field_name == "void" else None
        return np.ravel(value.tolist() if hasattr(value, "tolist") else value).tolist()


class DistributedSettings(Settings):
    coordinator: str = Field(pattern=r"^.+:\d+$")
    processes: PositiveInt
    process: NonNegativeInt
    bind: str | None = Field(default=None, pattern=r"^.+:\d+$")

    @model_validator(mode="after")
    def _check_process(self) -> Self:
        if self.process >= self.processes:
            raise ValueError("process counts from 0, and must be below processes")
        return self


_PAPER_BACKBONES = ("alexnet", "vgg16")


def _kind(model: Any, backbone: Any, recipe: Recipe) -> str:
    return model or ("regions" if backbone in _PAPER_BACKBONES else recipe.model)


def _section(values: dict[str, Any], name: str) -> dict[str, Any]:
    """Validation has yet to refuse a section that is no mapping."""
    return values[name] if isinstance(values.get(name), dict) else {}


def _asks_for_alternation(values: dict[str, Any]) -> bool:
    """From tags, these settings mean something to the paper's method alone."""
    svm, calibration = _section(values, "svm"), _section(values, "calibration")
    return values.get("supervision") == "weak" and (
        svm.get("rounds") is not None
        or str(svm.get("self_training", True)).lower() in ("false", "no", "off", "0")
        or "hamming" in str(calibration.get("objective"))
    )


class Config(Settings):
    output: Path
    data: DataSettings
    cache: Path | None = None
    cache_gb: float = Field(default=20.0, ge=0)
    model: Literal["fused", "pixels", "regions"] | None = None
    supervision: Literal["full", "weak"] = "full"
    recipe: Literal["fast", "default", "accurate"] = "default"
    seed: NonNegativeInt = 0
    memory_gb: float = Field(default=8.0, ge=2)
    overwrite: bool = False
    save_scores: bool = False
    regions: RegionSettings = RegionSettings()
    features: FeatureSettings = FeatureSettings()
    finetune: FinetuneSettings = FinetuneSettings()
    pixels: PixelSettings = PixelSettings()
    svm: SvmSettings = SvmSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    distributed: DistributedSettings | None = None

    @property
    def kind(self) -> str:
        """The model that is trained."""
        kind = _kind(self.model, self.features.backbone, self.resolved_recipe)
        asks_for_regions = kind == "pixels" and not self.model and self.pixels.region_weight
        return "fused" if asks_for_regions else kind

    @property
    def cache_root(self) -> Path:
        return self.cache or default_cache()

    @property
    def calibration_memory_gb(self) -> float:
        return self.calibration.memory_gb or self.memory_gb / 2

    @property
    def resolved_recipe(self) -> Recipe:
        """The recipe, with the backbone that the other settings leave it."""
        recipe, features = RECIPES[self.recipe], self.features
        if features.backbone_name:
            return recipe._replace(backbone=features.backbone_name)
        if self.model == "regions" or (features.weights and not features.weights.is_dir()):
            return recipe._replace(backbone=CNN)
        return recipe._replace(backbone=recipe.tuned_backbone) if self.finetune.steps else recipe

    @model_validator(mode="before")
    @classmethod
    def _apply_defaults(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        # A run's config.json has these two as a record only.
        values = {key: value for key, value in values.items() if key not in ("version", "resolved")}
        if not values.get("model") and _asks_for_alternation(values):
            values = values | {"model": "regions"}
        features = _section(values, "features")
        recipe = RECIPES.get(str(values.get("recipe")), RECIPES["default"])
        changed = recipe.defaults(_kind(values.get("model"), features.get("backbone"), recipe))
        if features.get("size") and "features" in changed:  # It takes the place of a zoom.
            changed = {section: keys for section, keys in changed.items() if section != "features"}
        sections = {
            section: dict(changes) | (values.get(section) or {})
            for section, changes in changed.items()
            if isinstance(values.get(section) or {}, dict)
        }
        return values | sections

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        if self.kind != "regions" and self.features.backbone in _PAPER_BACKBONES:
            raise ValueError(
                "the pixel head needs an EfficientNet, ResNet or DINOv2 backbone; set model=regions"
            )
        if self.features.crop and not (
            self.kind == "regions" and self.resolved_recipe.backbone.startswith("efficientnet")
        ):
            raise ValueError("features.crop needs model=regions and an EfficientNet backbone")
        sized = self.features.size or self.features.zoom
        if self.kind != "regions" and self.pixels.scale and sized:
            raise ValueError("pixels.scale contradicts features.size or zoom; set only one")
        if self.data.answered_parts() and (self.kind == "regions" or self.supervision == "weak"):
            raise ValueError("answers are for a pixel head with supervision: full; remove them")
        return self

    @model_validator(mode="after")
    def _check_finetuning(self) -> Self:
        if self.finetune.steps and (self.supervision == "weak" or self.distributed):
            raise ValueError("fine-tuning needs pixel labels and one host; set finetune.steps=0")
        if callable(self.features.backbone) and (self.finetune.steps or self.features.weights):
            raise ValueError("a function has its own weights; drop finetune and features.weights")
        return self


class CalibrateConfig(ScoreForm):
    """What `jcseg calibrate --set` accepts."""

    calibration: CalibrationSettings = CalibrationSettings()
    overwrite: bool = False


class SweepConfig(ScoreForm):
    """Calibration experiments: every combination of `vary`, for each of `experiments`."""

    scores: Path
    output: Path
    test_scores: Path | None = None
    overwrite: bool = False
    calibration: dict[str, Any] = Field(default={})
    experiments: list[dict[str, Any]] = Field(default=[{}], min_length=1)
    vary: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default={})

    @model_validator(mode="after")
    def _check_varied(self) -> Self:
        for key in self.vary:
            if any(key in experiment for experiment in self.experiments):
                raise ValueError(f"{key} is set in both experiments and vary; remove one")
        return self
