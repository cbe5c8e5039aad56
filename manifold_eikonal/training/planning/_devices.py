"""What a trainer's settings mean on this machine, known without Lightning."""

import torch

from manifold_eikonal._core import require_float64
from manifold_eikonal.training.planning._settings import TrainerSettings


def accelerator_of(settings: TrainerSettings) -> str:
    """Lightning would choose Apple's MPS, which cannot train a field, for `auto` and `gpu`."""
    if settings.accelerator in ("auto", "gpu") and torch.backends.mps.is_available():
        if settings.accelerator == "gpu":
            require_float64(torch.device("mps"), "Use trainer=default, which runs on the CPU.")
        return "cpu"
    if settings.accelerator == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    return settings.accelerator


def _device_count(settings: TrainerSettings) -> int:
    devices, on_cpu = settings.devices, accelerator_of(settings) == "cpu"
    if devices in ("auto", -1, "-1"):
        return 1 if on_cpu else torch.cuda.device_count()
    if isinstance(devices, list):
        return len(devices)
    if "," in str(devices):
        return sum(bool(part.strip()) for part in str(devices).split(","))
    # Lightning explains whatever is no number.
    return int(devices) if str(devices).isdecimal() else 1


def wants_several_ranks(settings: TrainerSettings) -> bool:
    return settings.num_nodes * _device_count(settings) > 1
