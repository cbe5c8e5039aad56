"""The worked examples reach what the manual says of them."""

import numpy as np
import pytest

import manifold_eikonal as me
from scripts.examples import flights, huts, learn_decoder, tomography

pytestmark = pytest.mark.slow


def test_tomography_recovers_the_body():
    speeds, true = tomography.recovered()[0], tomography.true_speeds(tomography.NODES)
    assert np.linalg.norm(speeds - true) < 0.15 * np.linalg.norm(2 - true)


def test_a_decoder_learns_the_distances_of_a_sphere():
    before, after = (learn_decoder.error_of(learn_decoder.learned(steps)) for steps in (0, 150))
    assert before > 0.3 and after < 0.04


def test_the_flight_with_the_jet_is_quicker_and_further_south():
    sky = flights.made_up_jet()
    both = flights.out_and_back(sky)
    assert both.length[0] < 0.9 * both.length[1]
    assert both.points[0, :, 1].max() < both.points[1, :, 1].max() - 5
    assert len(flights.picture(sky, both).axes) == 2


def test_the_map_of_the_huts_has_the_walks_times():
    times, walks = huts.to_the_huts()
    by_map = me.distance_map(times.manifold, huts.HUTS, huts.WALKERS).distance
    # The manual's limits for a map of rough terrain.
    excess = by_map / walks.length - 1
    np.testing.assert_array_less(0, excess)
    np.testing.assert_array_less(excess, 0.11)
