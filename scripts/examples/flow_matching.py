"""Flow matching along the geodesics of a density. It needs torchdiffeq."""

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torchdiffeq import odeint

import manifold_eikonal as me

# Data lie on an arch, and a flow is to carry its left foot to its right one.
torch.manual_seed(0)
angles = torch.linspace(0, torch.pi, 400)
data = torch.stack([-angles.cos(), angles.sin()], 1) + 0.06 * torch.randn(400, 2)
starts, ends = data[:60], data[-60:]
field = me.fit(me.from_density(data, bandwidth=0.15), ["experiment=quick"])


def straight(p: Tensor, q: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    return p.lerp(q, t[:, None]), q - p


def learned_paths(x: Tensor, v: Tensor, t: Tensor) -> Tensor:
    """Fit the velocities `v` at points `x` and times `t`, then follow them from each start."""
    flow = nn.Sequential(
        nn.Linear(3, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2)
    )
    optimizer, given = torch.optim.Adam(flow.parameters(), 5e-3), torch.cat([x, t[:, None]], 1)
    for _ in range(1500):
        batch = torch.randint(len(x), (256,))
        optimizer.zero_grad()
        (flow(given[batch]) - v[batch]).square().mean().backward()
        optimizer.step()

    def velocity(time: Tensor, at: Tensor) -> Tensor:
        velocities: Tensor = flow(torch.cat([at, time.expand(len(at), 1)], 1))
        return velocities

    with torch.no_grad():
        paths: Tensor = odeint(velocity, starts, torch.linspace(0, 1, 40), rtol=1e-4, atol=1e-4)
    return paths


p, q, t = starts[torch.randint(60, (4096,))], ends[torch.randint(60, (4096,))], torch.rand(4096)
figure, gaps = Figure((9, 3.3), layout="constrained"), {}
for ax, (name, interpolate) in zip(
    figure.subplots(1, 2, sharex=True, sharey=True),
    {"Geodesic": field.interpolate, "Straight": straight}.items(),
    strict=True,
):
    paths = learned_paths(*interpolate(p, q, t), t)
    gaps[name] = float(torch.cdist(paths.flatten(0, 1), data).amin(1).mean())
    print(f"{name}: the flow's paths are {gaps[name]:.3f} from the nearest datum on average")
    ax.scatter(*data.T, s=6, color="0.7")
    ax.plot(*paths[:, ::3].unbind(2), color="C0", linewidth=1)
    ax.set(title=f"{name} flow matching", aspect="equal", xticks=[], yticks=[])
me.plots.save(figure, "flow_matching.png")
