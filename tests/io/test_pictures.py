import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

import manifold_eikonal as me

ROWS = np.outer(np.arange(6), np.ones(8, int))


def _step(image, **options):
    """The length of one step along the first axis."""
    manifold = me.from_image(image, **options)
    start = np.full(manifold.dim, 2.0)
    return float(manifold.norm(start, np.eye(manifold.dim)[0]))


def _deep_red():
    return np.stack([1000 + 20 * ROWS, 0 * ROWS, 0 * ROWS + 7], -1).astype(np.uint16)


def test_sixteen_bits_of_colour_are_kept(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(_deep_red()))
    tifffile.imwrite(tmp_path / "a.tif", _deep_red())
    (tmp_path / "a.ppm").write_bytes(b"P6 8 6 65535\n" + _deep_red().astype(">u2").tobytes())
    for file in tmp_path.iterdir():
        assert _step(file) == pytest.approx(20.025, abs=1e-3)
        assert _step(file, band=3) == pytest.approx(1)


def test_a_tiffs_pages_are_a_volume(tmp_path):
    volume = 0.75 * np.arange(5)[:, None, None] * np.ones((5, 6, 8))
    for page in volume:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True, metadata=None)
    channels = np.stack([volume, 0 * volume], 1).astype(np.float32)
    tifffile.imwrite(tmp_path / "b.tif", channels, imagej=True, metadata={"axes": "ZCYX"})
    for file in tmp_path.iterdir():
        assert me.from_image(file).bounds[:, 1].tolist() == [4, 5, 7]
        assert _step(file) == pytest.approx(1.25)


def test_channels_first_must_be_named():
    with pytest.raises(me.InputError, match="channel_axis"):
        me.from_image(np.zeros((3, 24, 30)))
    assert me.from_image(np.zeros((3, 24, 30)), channel_axis=0).facts["channels"] == 3
    assert me.from_image(np.zeros((3, 24, 30)), channel_axis=None).dim == 3


def test_a_photograph_is_as_a_viewer_shows_it(tmp_path):
    picture, exif = Image.new("RGB", (16, 8)), Image.Exif()
    exif[0x0112] = 6
    picture.save(tmp_path / "turned.jpg", exif=exif)
    assert me.from_image(tmp_path / "turned.jpg").bounds[:, 1].tolist() == [15, 7]
    for size in ((16, 8), (4, 2)):
        picture.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[picture.resize(size)])
        assert me.from_image(tmp_path / "a.jpg").bounds[:, 1].tolist() == [7, 15]


def test_greys_keep_their_stored_values(tmp_path):
    Image.fromarray((10 * ROWS).astype(np.uint8)).convert("P").save(tmp_path / "a.png")
    (tmp_path / "a.pgm").write_bytes(b"P5 8 6 4095\n" + (10 * ROWS).astype(">u2").tobytes())
    for file in tmp_path.iterdir():
        assert _step(file) == pytest.approx(101**0.5)


def test_a_geotiff_has_channels(tmp_path):
    placed = {"crs": "EPSG:32633", "transform": rasterio.Affine(1, 0, 5e5, 0, -1, 4e6)}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 8, 6, 3, dtype="uint16", **placed) as file:
        file.write(_deep_red().transpose(2, 0, 1))
    assert me.from_image(tmp_path / "a.tif").facts["channels"] == 3
