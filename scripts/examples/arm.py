"""A worked example: an arm's paths of least kinetic energy, with a slow zone round an obstacle.

python -m scripts.examples.arm ROBOT.urdf [--pairs 8] [--race] [--geodex-python PYTHON]

It needs the `robot` extra, and for --race the `benchmark` one.
"""

import argparse
import json
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pytorch_kinematics as pk
import torch
from matplotlib.figure import Figure
from pytorch_kinematics.urdf_parser_py.urdf import URDF
from torch import Tensor
from torch.nn.functional import pad

import manifold_eikonal as me
from scripts.problems.measuring import markdown, timed

JOINTS = 7
# Near the obstacle's centre, in metres, the wrist moves `slowness` times more slowly.
ZONE: dict[str, Any] = {"centre": [0.25, 0.0, 0.6], "radius": 0.25, "slowness": 10.0}
_POINTS = 257
# This metric is dear, so fewer routes are raced than by default.
_EFFORT: dict[str, Any] = {"starts": 3, "tolerance": 1e-3}


def _moments(inertial: Any) -> Tensor:
    """`(4, 4)`: the integral of r rᵀ over a link's mass, with r = (x, y, z, 1) in its own frame."""
    if any(inertial.origin.rpy or ()):
        raise SystemExit("This example needs each link's inertia in the link's own axes.")
    inertia = torch.tensor(inertial.inertia.to_matrix(), dtype=torch.float64)
    centre = inertia.new_tensor([*inertial.origin.xyz, 1.0])
    spread = inertia.trace() / 2 * torch.eye(3) - inertia
    return pad(spread, (0, 1, 0, 1)) + float(inertial.mass) * centre.outer(centre)


class Arm:
    """The first seven joints of a robot, which must all turn. Any others stay at 0."""

    def __init__(self, urdf: Path) -> None:
        self._chain = pk.build_chain_from_urdf(urdf.read_bytes()).to(dtype=torch.float64)
        robot, joints = URDF.from_xml_string(urdf.read_bytes()), self._chain.get_joints()[:JOINTS]
        self.limits = [list(joint.limits) for joint in joints]
        self._axes = torch.stack([joint.axis for joint in joints]).double()
        moved = [robot.joint_map[joint.name].child for joint in joints]
        links = [link for link in robot.links if link.inertial and link.inertial.mass]
        self._joint_frames = [self._chain.frame_to_idx[name] for name in moved]
        self._link_frames = [self._chain.frame_to_idx[link.name] for link in links]
        above = [robot.get_chain(robot.get_root(), link.name) for link in links]
        self._moves = torch.tensor([[name in chain for chain in above] for name in moved]).double()
        self._moments = torch.stack([_moments(link.inertial) for link in links])

    def _frames(self, angles: Tensor) -> Tensor:
        """`(n, frames, 4, 4)`."""
        every = pad(angles, (0, self._chain.n_joints - JOINTS))
        frames: Tensor = self._chain.forward_kinematics_tensor(every, analytical_grad=False)
        return frames.transpose(0, 1)

    def joint_places(self, angles: Tensor) -> Tensor:
        """`(n, 7, 3)`. The last is the wrist."""
        return self._frames(angles)[:, self._joint_frames, :3, 3]

    def metric(self, angles: Tensor) -> Tensor:
        """`(n, 7, 7)`: the mass matrix, times the squared slowness at the wrist."""
        frames = self._frames(angles)
        joints, links = frames[:, self._joint_frames, :3], frames[:, self._link_frames]
        # The moments, in the world's frame, of all the links that each joint carries.
        carried = self._moves @ (links @ self._moments @ links.mT).flatten(2)
        # A joint gives the point r the velocity `twist @ r`.
        a, b, c = (joints[..., :3] * self._axes[:, None]).sum(-1).unbind(-1)
        (x, y, z), none = joints[..., 3].unbind(-1), torch.zeros_like(a)
        rows = (
            (none, -c, b, y * c - z * b),
            (c, none, -a, z * a - x * c),
            (-b, a, none, x * b - y * a),
        )
        twist = torch.stack([entry for row in rows for entry in row], -1)
        momentum = twist.unflatten(2, (3, 4)) @ carried.unflatten(2, (4, 4))
        # Two joints both move what the later one carries.
        upper = (twist @ momentum.flatten(2).mT).triu()
        mass = upper + upper.triu(1).mT
        gap = (joints[:, -1, :, 3] - angles.new_tensor(ZONE["centre"])).square().sum(-1)
        slowness = 1 + (ZONE["slowness"] - 1) * torch.exp(-gap / ZONE["radius"] ** 2)
        return slowness[:, None, None].square() * mass


def length_of(arm: Arm, path: Tensor) -> float:
    """Of a polyline `(nodes, 7)`, measured finely and alike for every method."""
    pieces = -(-2048 // (len(path) - 1))
    ticks = (torch.arange(pieces).double()[:, None] + 0.5) / pieces
    steps = path.diff(dim=0)[:, None].expand(-1, pieces, -1)
    middles, steps = (path[:-1, None] + ticks * steps).flatten(0, 1), steps.flatten(0, 1) / pieces
    return float((steps[:, None] @ arm.metric(middles) @ steps[..., None]).sqrt().sum())


def picture(arm: Arm, path: Tensor) -> Figure:
    figure = Figure(figsize=(6.4, 5.2), layout="constrained")
    ax: Any = figure.add_subplot(projection="3d", xlabel="x (m)", ylabel="y (m)", zlabel="z (m)")
    places = arm.joint_places(path)
    for pose in pad(places[:: len(path) // 8], (0, 0, 1, 0)):
        ax.plot(*pose.T.numpy(), "o-", color="grey", alpha=0.5, markersize=3)
    straight = path[0].lerp(path[-1], torch.linspace(0, 1, 99).double()[:, None])
    for line, style, name in ((path, "C0-", "geodesic"), (straight, "C1--", "straight in angles")):
        label = f"{name}: length {length_of(arm, line):.2f}"
        ax.plot(*arm.joint_places(line)[:, -1].T.numpy(), style, linewidth=2, label=label)
    ax.scatter(*ZONE["centre"], s=2500, color="C3", alpha=0.3)
    ax.set(title="The wrist's way round the slow zone", aspect="equal")
    ax.legend(loc="upper left")
    return figure


def _stochman(arm: Arm, p: Tensor, q: Tensor) -> list[Tensor]:
    from stochman.manifold import Manifold

    class Joints(Manifold):
        def metric(self, points: Tensor) -> Tensor:
            return arm.metric(points.double().reshape(-1, JOINTS)).float()

    curves = Joints().connecting_geodesic(p.float(), q.float())[0]
    return list(curves(torch.linspace(0, 1, _POINTS)).detach().double())


def _geodex(python: str, urdf: Path, arm: Arm, p: Tensor, q: Tensor) -> list[Tensor]:
    task = {"urdf": str(urdf), "limits": arm.limits, "p": p.tolist(), "q": q.tolist(), **ZONE}
    command = [python, str(Path(__file__).with_name("arm_geodex.py"))]
    done = subprocess.run(command, input=json.dumps(task), text=True, stdout=-1, check=True)
    return [p.new_tensor(path) for path in json.loads(done.stdout.splitlines()[-1])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("urdf", type=Path)
    parser.add_argument("--pairs", type=int, default=8)
    parser.add_argument("--race", action="store_true", help="against stochman")
    parser.add_argument("--geodex-python", help="a Python 3.12 or later with pygeodex and pin")
    parser.add_argument("--output", type=Path, default=Path("outputs/arm.png"))
    arguments = parser.parse_args()

    arm = Arm(arguments.urdf)
    joints = me.from_metric(arm.metric, arm.limits)
    p, q = joints.sample(2 * arguments.pairs).chunk(2)
    setup = timed(lambda: me.shortest_path(joints, q[0], q[1], **_EFFORT))[1]
    paths, seconds = timed(lambda: me.shortest_path(joints, p, q, _POINTS, **_EFFORT))
    straight = [length_of(arm, line) for line in torch.stack([p, q], 1)]
    most_bent = (p.new_tensor(straight) / paths.length).argmax()
    me.plots.save(picture(arm, paths.points[most_bent]), arguments.output)
    print(f"Wrote {arguments.output}. The first path, with the roadmap, took {setup:.0f} s.")

    peers: dict[str, Callable[[], list[Tensor]]] = {"straight": lambda: [*torch.stack([p, q], 1)]}
    if arguments.race:
        peers["stochman"] = lambda: _stochman(arm, p, q)
    if python := arguments.geodex_python:
        peers["pygeodex"] = lambda: _geodex(python, arguments.urdf, arm, p, q)
    results = {"shortest_path": ([*paths.points], seconds)} | {
        k: timed(v) for k, v in peers.items()
    }
    lengths = p.new_tensor([[length_of(arm, x) for x in found] for found, _ in results.values()])
    rows = [
        {
            "method": name,
            "mean excess over the best": float(excess.mean()),
            "worst": float(excess.max()),
            "seconds a pair": taken / len(p),
        }
        for (name, (_, taken)), excess in zip(
            results.items(), lengths / lengths.amin(0) - 1, strict=True
        )
    ]
    print(markdown(rows))


if __name__ == "__main__":
    main()
