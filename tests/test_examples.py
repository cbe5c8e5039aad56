"""The worked examples reach what the manual says of them."""

import numpy as np
import pytest

from scripts.examples import learn_decoder, tomography

pytestmark = pytest.mark.slow


def test_tomography_recovers_the_body():
    speeds, true = tomography.recovered()[0], tomography.true_speeds(tomography.NODES)
    assert np.linalg.norm(speeds - true) < 0.15 * np.linalg.norm(2 - true)


def test_a_decoder_learns_the_distances_of_a_sphere():
    before, after = (learn_decoder.error_of(learn_decoder.learned(steps)) for steps in (0, 150))
    assert before > 0.3 and after < 0.04
