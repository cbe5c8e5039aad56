import pytest

from manifold_eikonal.fields import errors_by_band
from tests.examples import double


def test_points_that_differ_by_rounding_spoil_no_band():
    found, true = double([1.3e-15, 1.01e-3, 0.5]), double([2.2e-16, 1e-3, 0.5])
    closest = errors_by_band(found, true, 1.0)[0]
    assert (closest["pairs"], closest["max"]) == (1, pytest.approx(0.01))
