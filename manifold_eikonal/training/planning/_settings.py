"""The typed settings of a run. Values are in configs/; None is chosen from the manifold."""

import dataclasses
import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError, with_config

from manifold_eikonal._core import InputError

Steps = Annotated[int, Field(ge=1, le=10**9)]
StepsOrZero = Annotated[int, Field(ge=0, le=10**9)]
Width = Annotated[int, Field(ge=1, le=4096)]
Depth = Annotated[int, Field(ge=1, le=64)]
Weight = Annotated[float, Field(ge=0)]
Positive = Annotated[float, Field(ge=1e-12)]
Share = Annotated[float, Field(ge=0, le=1)]


@dataclass(frozen=True)
class LossSettings:
    anchor: Weight
    tangent: Weight | None
    residual: Weight | None
    squared_residual: bool
    shortfall: Weight | None = None


@dataclass(frozen=True)
class ModelSettings:
    network: Literal["shared_encoder", "modified_mlp"]
    width: Width | None
    depth: Depth | None
    head_width: Width | None
    head_depth: Depth | None
    branches: Width | None
    creases: Width | None
    fourier_features: Annotated[int, Field(ge=0, le=4096)] | None
    fourier_scale: Weight | None
    upper_bound: bool
    loss: LossSettings
    hubs: Annotated[int, Field(ge=0, le=8192)] | None = None
    hub_nodes: Annotated[int, Field(ge=64, le=10**7)] | None = None
    hub_features: Annotated[int, Field(ge=0, le=256)] | None = None
    close_pairs: bool | None = None
    early_exit: bool | None = None
    cone: bool | None = None
    shape_features: Annotated[int, Field(ge=0, le=4096)] | None = None


@dataclass(frozen=True)
class SamplerSettings:
    batch_size: Annotated[int, Field(ge=8, le=2**24)] | None
    close_share: Share | None
    curvature_share: Share
    chains: Annotated[int, Field(ge=1, le=10**5)]
    step_size: Positive
    burn_in: Annotated[int, Field(ge=0, le=10**4)]


@dataclass(frozen=True)
class OptimizerSettings:
    name: Literal["soap", "adam", "adamw", "muon", "lbfgs", "custom"]
    lr: Positive | None
    betas: Annotated[list[Annotated[float, Field(ge=0, lt=1)]], Field(min_length=2, max_length=2)]
    schedule: Literal["linear", "cosine", "exponential"]
    warmup_steps: StepsOrZero
    decay_rate: Positive
    decay_steps: Steps
    clip_norm: Weight
    weight_decay: Weight = 0.0


@dataclass(frozen=True)
class TrainerSettings:
    max_steps: Steps | None
    max_time: str | None
    accelerator: Literal["cpu", "gpu", "cuda", "auto"]
    devices: Any
    num_nodes: Annotated[int, Field(ge=1, le=10**4)]
    strategy: Literal["auto", "ddp"]
    precision: str
    checkpoint_every_n_steps: Steps
    log_every_n_steps: Steps
    enable_progress_bar: bool
    patience: StepsOrZero | None = None
    compile: bool | None = None


@dataclass(frozen=True)
class AnchorSettings:
    count: Annotated[int, Field(ge=0, le=5 * 10**7)] | None
    tolerance: Positive | None
    close_share: Share | None = None
    rounds: Depth | None = None
    growth: Depth | None = None
    routes: Annotated[int, Field(ge=0, le=64)] | None = None


@dataclass(frozen=True)
class EvaluationSettings:
    pairs: Annotated[int, Field(ge=1, le=10**6)] | None
    figures: bool


@with_config(ConfigDict(extra="forbid", coerce_numbers_to_str=True))
@dataclass(frozen=True)
class Settings:
    seed: Annotated[int, Field(ge=0, lt=2**63)]
    source: list[float] | None
    model: ModelSettings
    sampler: SamplerSettings
    optimizer: OptimizerSettings
    trainer: TrainerSettings
    anchors: AnchorSettings
    evaluation: EvaluationSettings
    recipe: Literal["small", "large"] | None = None


_READER = TypeAdapter(Settings)
_PLAIN_WORDS = {
    "Input should": "must",
    "greater than or equal to": "at least",
    "less than or equal to": "at most",
    "Field required": "is missing from the config",
    "Unexpected keyword argument": "is no setting. Remove it, or see --help for the settings",
}


def read_settings(values: Mapping[str, Any]) -> Settings:
    """Check plain values against the types and the ranges above."""
    if "${" in repr(values):
        raise InputError("Settings must be plain values; these hold an unresolved ${...}.")
    try:
        settings = _READER.validate_python(values)
    except ValidationError as error:
        fault = error.errors()[0]
        rule = fault["msg"].partition(",")[0] if "parsing" in fault["type"] else fault["msg"]
        for theirs, ours in _PLAIN_WORDS.items():
            rule = rule.replace(theirs, ours)
        given = f", not {fault['input']!r}" if rule.startswith("must") else ""
        key = ".".join(map(str, fault["loc"]))
        near = difflib.get_close_matches(key, set(flattened(values)) - {key}, 1, 0.8)
        hint = f" Did you mean {near[0]}?" if near and "no setting" in rule else ""
        raise InputError(f"{key} {rule}{given}.{hint}") from None
    if settings.trainer.precision not in ("32", "32-true", "64", "64-true"):
        raise InputError(
            f"trainer.precision={settings.trainer.precision} would spoil the derivatives that the "
            "loss is made of. Use 32-true or 64-true."
        )
    time_limit(settings)
    return settings


def time_limit(settings: Settings) -> float:
    """`trainer.max_time` in seconds."""
    text = settings.trainer.max_time
    if text is None:
        return math.inf
    try:
        parts = [float(part) for part in reversed(text.split(":"))]
        return sum(
            part * unit
            for part, unit in zip(parts, (1, 60, 3600, 86400)[: len(parts)], strict=True)
        )
    except ValueError:
        raise InputError(
            f"trainer.max_time must be seconds or DD:HH:MM:SS, not {text!r}."
        ) from None


def flattened(values: Any, prefix: str = "") -> dict[str, Any]:
    """Nested settings as `{"model.width": 64, ...}`."""
    if dataclasses.is_dataclass(values) and not isinstance(values, type):
        values = dataclasses.asdict(values)
    if not isinstance(values, dict):
        return {prefix[:-1]: values}
    return {
        key: leaf
        for name, part in values.items()
        for key, leaf in flattened(part, f"{prefix}{name}.").items()
    }
