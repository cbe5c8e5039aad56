"""pygeodex's side of the race in arm.py, as JSON in and out.

It runs in a Python of its own, as pygeodex needs 3.12. Pinocchio gives the mass matrix.
"""

import json
import sys
from typing import Any

import geodex
import numpy as np
import pinocchio

_SECONDS = 2.0


def main() -> None:
    task = json.load(sys.stdin)
    model = pinocchio.buildModelFromUrdf(task["urdf"])
    data, count = model.createData(), len(task["limits"])

    def metric(angles: Any) -> Any:
        every = np.pad(angles, (0, model.nq - count))
        pinocchio.forwardKinematics(model, data, every)
        gap = np.square(data.oMi[count].translation - task["centre"]).sum()
        slowness = 1 + (task["slowness"] - 1) * np.exp(-gap / task["radius"] ** 2)
        mass = np.triu(pinocchio.crba(model, data, every)[:count, :count])
        return slowness**2 * (mass + np.triu(mass, 1).T)

    space = geodex.ConfigurationSpace(geodex.Euclidean(count), geodex.KineticEnergyMetric(metric))
    low, high = np.array(task["limits"]).T.copy()
    settings = geodex.PlanSettings(time=_SECONDS, limits=(low, high), seed=1)
    bound = geodex.precompute_matrix_lower_bound(metric, low, high).M_lower
    options = {"settings": settings, "heuristic": geodex.heuristics.MatrixLowerBound(bound)}
    pairs = zip(np.array(task["p"]), np.array(task["q"]), strict=True)
    plans = [geodex.plan(space, p, q, **options) for p, q in pairs]
    print(json.dumps([np.asarray(plan.path).tolist() for plan in plans]))


if __name__ == "__main__":
    main()
