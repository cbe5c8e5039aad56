"""The plain module and its exports, against the field; and staying on a device."""

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal.cli._export import export_field
from manifold_eikonal.cli._main import main
from manifold_eikonal.fields import trial_pairs_of
from tests.examples import EVERY_KIND, hills, mostly_slow, round_sphere, train, untrained


def decoder_space():
    torch.manual_seed(0)
    decoder = nn.Sequential(nn.Linear(4, 64), nn.Softplus(), nn.Linear(64, 96))
    return me.from_immersion(decoder, [[-1, 1]] * 4)


def two_islands():
    blocked = np.zeros((24, 20), bool)
    blocked[11:13] = blocked[3:6, 4:9] = True
    return me.from_speeds(2 + hills(), 30, origin=(5e5, 4e6), blocked=blocked, degrees=False)


# An export takes up to a minute, so one of each sort is enough.
NOT_EXPORTED = ("rotations", "disc", "tensors", "flat-torus", "costs", "blob", "immersion", "torus")
KINDS = {
    **{name: EVERY_KIND[name] for name in ("immersion", "metric", "torus", "flat-torus")},
    **{name: EVERY_KIND[name] for name in ("heights", "layers", "costs", "tensors")},
    **{name: EVERY_KIND[name] for name in ("disc", "level-set", "rotations")},
    **{name: EVERY_KIND[name] for name in ("wind", "walking", "finsler")},
    "poles": round_sphere,
    "decoder": decoder_space,
    "blob": lambda: me.from_constraint(
        lambda x: nn.functional.softplus(x.square()).sum(-1) - 2, [[-2, 2]] * 2
    ),
    "islands": two_islands,
    "degrees": lambda: me.from_heights(300 * hills(), 0.01, origin=(10, 45), degrees=True),
}


@pytest.mark.filterwarnings("ignore:.*is float32, whose steps")
@pytest.mark.parametrize("kind", mostly_slow(KINDS, []))
def test_every_form_agrees_with_the_field(kind, tmp_path):
    field = train(KINDS[kind](), 20, "anchors.count=64", "evaluation.pairs=16")
    module, (p, q) = field.module(), trial_pairs_of(field)
    true = field.distance(p, q)
    assert_close(module(p, q), true, rtol=2e-5, atol=0)
    assert_close(torch.vmap(module)(p, q), true, rtol=2e-5, atol=0)
    if kind in NOT_EXPORTED:
        return
    dtype, _ = export_field(tmp_path / "field.onnx", field)
    p, q = p[::5].to(dtype), q[::5].to(dtype)
    session = onnxruntime.InferenceSession(tmp_path / "field.onnx")
    (found,) = session.run(None, {"p": p.numpy(), "q": q.numpy()})
    np.testing.assert_allclose(found, field.distance(p.double(), q.double()), rtol=1e-3)


def test_the_module_is_at_home_in_torch(peaks_field):
    module, (p, q) = peaks_field.module(), trial_pairs_of(peaks_field)
    true = peaks_field.distance(p, q)
    assert_close(module(p, q), true, rtol=1e-5, atol=0)
    assert_close(module(p[:5, None], q[:7]), peaks_field.cdist(p[:5], q[:7]), rtol=1e-5, atol=0)
    slopes = torch.vmap(torch.func.grad(module))(p, q)
    wanted = torch.func.grad(lambda x: peaks_field.distance(x, q).sum())(p)
    assert (slopes - wanted).norm(dim=1).quantile(0.98) < 1e-2
    assert module(p[0], torch.tensor([4.0, 0])).isnan()

    state = {name: value.clone() for name, value in module.state_dict().items()}
    for value in module.state_dict().values():
        value.zero_()
    assert_close(peaks_field.distance(p, q), true, rtol=0, atol=0)
    assert not torch.allclose(module(p, q), true)
    module.load_state_dict(state)
    assert_close(module.double()(p, q), true, rtol=1e-5, atol=0)


@pytest.mark.slow
def test_the_export_command(peaks_run, peaks_field, tmp_path, capsys):
    main(["export", str(peaks_run), "-o", str(tmp_path / "field.pt2")])
    assert "float32 (n, 2)" in capsys.readouterr().err
    p, q = peaks_field.manifold.sample(2, seed=0).float().split(1)
    found = torch.export.load(tmp_path / "field.pt2").module()(p, q)
    assert_close(found, peaks_field.distance(p, q))


def test_what_cannot_be_exported_says_why(flat_field, tmp_path):
    with pytest.raises(me.InputError, match="located by a search"):
        untrained(EVERY_KIND["map"]()).module()
    with pytest.raises(me.InputError, match=r"in \.onnx"):
        export_field(tmp_path / "field.csv", flat_field)


@pytest.mark.parametrize("size", [3, 50])
def test_cdist_takes_batches(peaks_field, size):
    x = peaks_field.manifold.sample(3 * size, seed=1).view(3, size, 2)
    for others in (None, x[0]):
        each = torch.stack([peaks_field.cdist(some, others) for some in x])
        assert_close(peaks_field.cdist(x, others), each, rtol=1e-6, atol=0)
    with pytest.raises(me.InputError, match="do not broadcast"):
        peaks_field.cdist(x, x[:2])


def test_the_module_moves_to_another_device(peaks_field):
    p = peaks_field.manifold.sample(9, seed=0).to("meta")
    assert peaks_field.module().to("meta")(p, p).is_meta
