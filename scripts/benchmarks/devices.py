"""Compare a device with the CPU: the results of every query, and throughput.

python -m scripts.benchmarks.devices [--device cuda] [--steps 600]
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import trimesh
from torch import Tensor

import manifold_eikonal as me
from manifold_eikonal._core import checked_device
from scripts.problems.measuring import markdown, timed

Query = Callable[[me.DistanceField, Tensor, Tensor], Tensor]
QUERIES: dict[str, Query] = {
    "distance": lambda field, p, q: field.distance(p, q),
    "float32": lambda field, p, q: field.distance(p.float(), q.float()),
    "cdist": lambda field, p, q: field.cdist(p.float(), q.float()),
    "bounds": lambda field, p, q: torch.stack(field.bounds(p, q)),
    "kneighbors": lambda field, p, q: field.kneighbors(p, 3, q)[0],
    "log": lambda field, p, q: field.log(p, q),
    "refined": lambda field, p, q: field.distance(p[:8], q[:8], refine=True),
    "mean": lambda field, p, q: p.new_tensor(me.FrechetMean(field, 2).fit(p).variance_),
}
TOLERANCE = 1e-3


def _walls() -> Any:
    blocked = np.zeros((40, 30), bool)
    blocked[12:14, :22] = blocked[26:28, 8:] = True
    return blocked


SPACES: dict[str, Callable[[], me.Manifold]] = {
    "sphere": lambda: me.Hypersphere(5),
    "peaks": me.Peaks,
    "speeds": lambda: me.from_speeds(np.ones((40, 1)) + (np.arange(30) > 15), blocked=_walls()),
    "map": lambda: me.from_occupancy(_walls()),
    "mesh": lambda: me.from_mesh(trimesh.creation.torus(1, 0.4)),
}


def disagreement(found: Tensor, expected: Tensor) -> float:
    """Relative, and without the worst hundredth: near a crease, rounding may pick another route."""
    miss = (found.cpu().double() - expected.double()).abs() / expected.abs().mean()
    return float(miss.nan_to_num(1, 1).flatten().quantile(0.99))


def compare(field: me.DistanceField, device: torch.device, points: int) -> dict[str, Any]:
    p, q = field.manifold.sample(2 * points, seed=0).chunk(2)
    row: dict[str, Any] = {}
    for name, query in QUERIES.items():
        found = query(field, p[:100].to(device), q[:100].to(device))
        on_device = found.device.type == device.type
        row[name] = disagreement(found, query(field, p[:100], q[:100])) if on_device else 1.0
    row["agrees"] = max(row.values()) <= TOLERANCE
    for place in dict.fromkeys([device, torch.device("cpu")]):
        a, b = p.to(place, torch.float32), q.to(place, torch.float32)
        for name, size in (("distance", points), ("cdist", 2048)):
            # Reading the sum waits for the device.
            def work(name: str = name, a: Tensor = a[:size], b: Tensor = b[:size]) -> int:
                result = QUERIES[name](field, a, b)
                return int(result.numel() + 0 * result.isnan().sum().item())

            pairs, seconds = min(timed(work) for _ in range(2))
            row[f"{name} on {place}, million pairs a second"] = pairs / seconds / 1e6
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("spaces", nargs="*", default=list(SPACES), help=", ".join(SPACES))
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--steps", type=int, default=600)
    arguments = parser.parse_args()
    try:
        device = checked_device(arguments.device)
    except me.InputError as error:
        parser.exit(2, f"{error}\n")
    warnings.filterwarnings("ignore", "This field is poor")
    overrides = [f"trainer.max_steps={arguments.steps}", "trainer.enable_progress_bar=false"]
    if device.type != "cpu":
        overrides += ["trainer=gpu", f"trainer.devices=[{device.index or 0}]"]
    rows = []
    for name in arguments.spaces:
        field = me.fit(SPACES[name](), overrides)
        trained = {key: field.metrics[key] for key in ("relative_l2", "seconds")}
        rows.append({"space": name, **trained, **compare(field, device, 200_000)})
        print(markdown(rows[-1:]), flush=True)
    raise SystemExit(not all(row["agrees"] for row in rows))


if __name__ == "__main__":
    main()
