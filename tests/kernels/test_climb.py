import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from varma._kernels.callback import Callback
from varma._kernels.climb import Climb, Stage

TOP, CURVATURES = np.arange(1.0, 7), np.geomspace(0.3, 5, 6)


def bowl(x, _):
    return -10 - CURVATURES @ (x - TOP) ** 2 / 2, CURVATURES * (TOP - x)


def climbed(maxima, function=bowl):
    x = TOP + 3
    climb = Climb(x, np.eye(6))
    climb.advance(Callback(function, 6), 200, 1e-12, None if maxima is None else np.array(maxima))
    return climb, x


def test_a_climb_without_known_maxima_settles_at_the_top():
    climb, x = climbed(None)
    assert climb.stage == Stage.SETTLED
    assert_allclose(x, TOP, atol=1e-5)


def test_a_climb_arrives_at_its_second_step_in_the_bowl_of_a_known_maximum():
    plain, depths = Climb(TOP + 3, np.eye(6)), []
    while plain.stage == Stage.CLIMBING:
        plain.advance(Callback(bowl, 6), 1, 1e-12)
        depths.append(-10 - plain.loglik)
    climb, _ = climbed([[*-TOP, -9.5], [*TOP, -10]])
    assert (climb.stage, climb.known) == (Stage.ARRIVED, 1)
    assert climb.iterations == np.argmax(np.array(depths) < 2) + 2 < plain.iterations


@pytest.mark.parametrize("other", [[*TOP + 4, -10], [*TOP, -13], [*TOP, -7], [*-TOP, -9.9]])
def test_a_maximum_at_another_place_or_height_does_not_stop_a_climb(other):
    climb, x = climbed([other])
    assert climb.stage == Stage.SETTLED
    assert_array_equal(x, climbed(None)[1])


def test_a_summit_that_is_not_quadratic_is_no_bowl():
    def quartic(x, _):
        distance = CURVATURES @ (x - TOP) ** 2
        return -10 - distance**2, 4 * distance * CURVATURES * (TOP - x)

    assert climbed([[*TOP, -10]], quartic)[0].stage == Stage.SETTLED


def test_a_climb_that_has_arrived_goes_no_further():
    climb, x = climbed([[*TOP, -10]])
    before, objective = x.copy(), Callback(bowl, 6)
    climb.advance(objective, 50, 1e-12)
    assert (climb.stage, objective.evaluations) == (Stage.ARRIVED, 0)
    assert_array_equal(x, before)


def test_maxima_without_their_heights_are_refused():
    with pytest.raises(ValueError, match="another number of parameters"):
        climbed([TOP])
