import json
import re
import resource
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import manifold_eikonal as me
from manifold_eikonal._core import FORMAT_VERSION, checksum_of
from tests.examples import EVERY_KIND, QUICK_KINDS, ROOT, double, mostly_slow, train, untrained

STORED = ROOT / "tests/data/format-1"
EXPECTED = {
    f"{file.parent.name}/{name}": values
    for file in sorted(ROOT.glob("tests/data/*/distances.json"))
    for name, values in json.loads(file.read_text()).items()
}


@pytest.mark.filterwarnings("ignore:.*poor")
@pytest.mark.parametrize("name", EXPECTED)
def test_stored_models_give_their_stored_distances(name, tmp_path):
    p, q, distance = map(double, EXPECTED[name])
    field = me.load(STORED.parent / name)
    assert_close(field.distance(p, q), distance, rtol=1e-6, atol=0)
    field.save(tmp_path / "model.pt")
    assert torch.equal(me.load(tmp_path).distance(p, q), field.distance(p, q))


def test_a_stored_run_resumes(tmp_path):
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    metrics = me.fit(me.Hyperbolic(2), [f"resume={folder}"]).metrics
    assert metrics["finished"]
    assert metrics["relative_l2"] < 1e-2


@pytest.mark.filterwarnings("ignore:.*poor")
@pytest.mark.parametrize("version", mostly_slow(range(2, FORMAT_VERSION + 1), [FORMAT_VERSION]))
def test_a_stored_run_with_hubs_resumes(version, tmp_path):
    folder = shutil.copytree(STORED.parent / f"format-{version}/run", tmp_path / "run")
    stopped = me.load(folder)
    metrics = me.fit(stopped.manifold, [f"resume={folder}"]).metrics
    assert metrics["finished"] and metrics["hubs"] > 0
    assert metrics["relative_l2"] < stopped.metrics["relative_l2"]


@pytest.mark.filterwarnings("ignore:.*(poor|in doubt)")
def test_a_stored_run_resumes_in_its_second_round(tmp_path):
    folder = shutil.copytree(STORED.parent / "format-3/rounds", tmp_path / "run")
    stopped = me.load(folder)
    metrics = me.fit(stopped.manifold, [f"resume={folder}"]).metrics
    assert (stopped.metrics["rounds"], metrics["rounds"], metrics["finished"]) == (2, 3, True)
    assert metrics["anchors"] > stopped.metrics["anchors"]


@pytest.mark.parametrize(
    "kind",
    mostly_slow(
        [kind for kind in EVERY_KIND if kind not in ("immersion", "metric")], QUICK_KINDS[1:]
    ),
)
def test_built_ins_formulas_and_grids_are_stored_whole(kind, tmp_path):
    field = untrained(EVERY_KIND[kind]())
    field.save(tmp_path / "model.pt")
    x = field.manifold.sample(5, seed=0)
    assert torch.equal(me.load(tmp_path).cdist(x), field.cdist(x))


class _Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_files_from_others(flat_model, tmp_path):
    good, path, mark = (
        torch.load(flat_model, weights_only=True),
        tmp_path / "model.pt",
        tmp_path / "ran",
    )
    for content, message in [
        ({**good, "version": 99}, "version 99.*Upgrade"),
        ({"weight": torch.ones(2)}, "some other torch file"),
        ({**good, "metrics": _Touch(mark)}, "more than tensors"),
        (
            {**good, "manifold": {**good["manifold"], "recipe": {"kind": "os.system"}}},
            "unknown kind",
        ),
        ({**good, "weights": {}}, "damaged"),
        ({**good, "architecture": {**good["architecture"], "width": 10**6}}, "damaged"),
    ]:
        torch.save({**content, "checksum": checksum_of(content)}, path)
        with pytest.raises(me.InputError, match=message):
            me.load(path)
    assert not mark.exists()
    path.write_bytes(flat_model.read_bytes()[:-100])
    with pytest.raises(me.InputError, match="truncated"):
        me.load(path)


def test_the_checksum_covers_all_that_is_stored(flat_model, tmp_path):
    good = torch.load(flat_model, weights_only=True)
    for change in ({"close_radius": 0.5}, {"metrics": {}}, {"source": [0.0, 0.0]}):
        torch.save(good | change, tmp_path / "model.pt")
        with pytest.raises(me.InputError, match="checksum"):
            me.load(tmp_path)


def test_a_member_that_is_marked_as_a_folder_is_refused(tmp_path):
    content = (STORED.parent / "format-5/early-exit.pt").read_bytes()
    entries = [match.start() for match in re.finditer(b"PK\x01\x02", content)]
    assert len(entries) > 20
    for entry in entries:
        damaged = bytearray(content)
        damaged[entry + 38] |= 0x10
        (tmp_path / "model.pt").write_bytes(damaged)
        with pytest.raises(me.InputError, match="damaged"):
            me.load(tmp_path)


@pytest.mark.filterwarnings("ignore:.*poor")
def test_a_stored_mesh_is_not_repaired_again(tmp_path, monkeypatch):
    stored = me.load(STORED.parent / "format-2/mesh.pt")
    stored.save(tmp_path / "model.pt")
    monkeypatch.setattr("manifold_eikonal.spaces.meshes.preparation._repair.repaired", None)
    monkeypatch.setattr("manifold_eikonal.formats._upgrade.repaired", None)
    x = stored.manifold.sample(9, seed=0)
    assert torch.equal(me.load(tmp_path).cdist(x), stored.cdist(x))


@pytest.mark.filterwarnings("ignore:.*poor")
def test_a_stored_run_on_a_flat_torus_resumes_without_its_idle_weight(tmp_path):
    folder = shutil.copytree(STORED.parent / "format-5/flat-torus-run", tmp_path / "run")
    assert me.fit(me.load(folder).manifold, [f"resume={folder}"]).metrics["steps"] == 60


def test_a_checkpoint_runs_nothing(tmp_path):
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    torch.save({"state_dict": _Touch(tmp_path / "ran")}, folder / "checkpoints/last.ckpt")
    with pytest.raises(me.InputError, match="more than tensors"):
        me.fit(me.Hyperbolic(2), [f"resume={folder}"])
    assert not (tmp_path / "ran").exists()


def test_a_full_disk_leaves_the_previous_file(flat_field, tmp_path):
    path = tmp_path / "model.pt"
    path.write_text("previous")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match="previous file is unchanged"):
            flat_field.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["previous"]


def test_a_finished_run_is_not_overwritten(tmp_path):
    train(me.Euclidean(1), 2, run_dir=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
    with pytest.raises(me.InputError, match="never overwritten"):
        train(me.Euclidean(1), 2, run_dir=tmp_path)
    with pytest.raises(me.InputError, match="seed cannot change"):
        me.fit(me.Euclidean(1), [f"resume={tmp_path}", "seed=1"])
    assert me.fit(me.Euclidean(1), [f"resume={tmp_path}"]).metrics["steps"] == 2
    assert before == {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
