"""Any bytes give a result or an `InputError`."""

import contextlib
import random
import warnings

import pytest

import manifold_eikonal as me
from manifold_eikonal.geometry import metres_a_second_in, metres_in
from manifold_eikonal.io import read_points_table


def _text(read):
    return lambda path: read(path.read_bytes().decode(errors="replace"))


_LIST = "x y z\n" + "".join(f"{x}0 {y}0 {x + y}.5\n" for y in range(3) for x in range(3))
_ASCII = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 10\nNODATA_value -9\n1 2 3\n4 -9 6\n"
SAMPLES = {
    "points.csv": (
        lambda f: read_points_table(me.Euclidean(2, [[0, 99]] * 2), f),
        'Title\nname;x;y\n;m;m\n"a;b";1,5;2\nc;3;4e1\n',
    ),
    "grid.csv": (me.from_speeds, ",0,1,2\n0,1,2,3\n1,4,,6\n2,7,8,9\n"),
    "list.xyz": (me.from_heights, _LIST),
    "grid.asc": (me.from_heights, _ASCII),
    "room.map": (me.from_occupancy, "type octile\nheight 2\nwidth 3\nmap\n.@.\n...\n"),
    "room.yaml": (
        me.from_occupancy,
        "image: a.pgm\nresolution: 0.05\norigin: [1, 2, 0]\nnegate: 0\n",
    ),
    "sheet.obj": (me.from_mesh, "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 1\nvt 0 0\nf 1/1 2/1 3/1 -1/1\n"),
    "formula": (
        _text(lambda h: me.from_formula(["x", h], {"x": [1, 2]})),
        "sin(x)^2 + max(x, 1e-1)/3",
    ),
    "unit": (_text(lambda unit: (metres_in(unit), metres_a_second_in(unit))), "km s-1"),
}
_PIECES = [
    *(bytes([byte]) for byte in b"\0\xff\x81\n\r\t ,;\"'-.0#([/\\^*&"),
    *b"nan inf 1e999 1e-320 1e30 -0 99999999999999999999 \xef\xbb\xbf \xd9\xa3 \xc2\xb2".split(),
    b"(" * 3000,
    b" " * 30000,
    b"9" * 5000,
]


def _mutated(content, chance):
    for _ in range(chance.randint(1, 3)):
        at, size = chance.randrange(len(content) + 1), chance.choice([0, 1, 1, 3, 99])
        piece = chance.choice(
            [b"", content[chance.randrange(len(content) + 1) :][:9], *chance.sample(_PIECES, 3)]
        )
        content = content[:at] + piece + content[at + size :]
    return content


@pytest.mark.parametrize("name", SAMPLES)
def test_mutated_files(name, tmp_path, rounds=150):
    (read, text), path, chance = SAMPLES[name], tmp_path / name, random.Random(0)
    (tmp_path / "a.pgm").write_bytes(b"P5 2 2 255 \xfe\xfe\x00\xfe")
    with warnings.catch_warnings(action="ignore"):
        path.write_text(text)
        assert read(path)
        for _ in range(rounds):
            path.write_bytes(_mutated(text.encode(), chance))
            with contextlib.suppress(me.InputError):
                read(path)
