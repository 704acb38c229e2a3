import numpy as np
import pandas as pd
import pytest

import scorefilter as sf

A, B = np.array([[0.9, 0.4], [-0.2, 0.7]]), np.array([[1.0, 0, 2], [0.5, -1, 0]])
RNG = np.random.default_rng(0)
U, Y = RNG.normal(size=(6, 3)), RNG.normal(size=(6, 2))


@pytest.mark.parametrize("gains", [B, lambda t: B], ids=["matrix", "function"])
@pytest.mark.parametrize("filter", [sf.KalmanFilter(), sf.EnKF(square_root=True)], ids=repr)
def test_controls_shift_the_exact_answer_by_the_systems_response(gains, filter, kalman):
    response = [np.zeros(2)]
    for u in U:
        response.append(A @ response[-1] + B @ u)
    eye = np.eye(2)
    exact = kalman(Y - response[1:], A, eye, eye, eye, np.zeros(2), eye)
    exact.mean = exact.mean + response[1:]
    model = sf.linear(transition_matrix=A, control_matrix=gains)
    exact.check(sf.assimilate(model, Y, controls=U, filter=filter), 1e-6)


@pytest.mark.parametrize("matrix", [A, np.eye(2)])
def test_a_control_held_over_parts_of_a_step_acts_as_over_the_whole(matrix):
    model = sf.linear(transition_matrix=matrix, control_matrix=B, start_time=0)
    online = sf.OnlineFilter(model, sf.KalmanFilter())
    for time in (0.3, 0.45, 1):
        mean = online.step(None, time, U[0])["mean"]
    assert mean == pytest.approx(B @ U[0])


def test_controls_may_change_between_observations():
    model = sf.linear(control_matrix=2, start_time=0)
    y, u = pd.DataFrame({"time": [3], "y": [14]}), pd.DataFrame({"time": [1, 3], "u": [1, 3]})
    found = sf.assimilate(model, y, controls=u, filter=sf.KalmanFilter())
    assert found["predicted"].item() == pytest.approx(2 * (1 + 3 + 3))


@pytest.mark.parametrize(
    ("gains", "controls", "words"),
    [
        (B, U[:, :2], "3 columns, but the controls have 2"),
        (B, None, "controls must be given"),
        (None, U, "a control_matrix"),
        (B.T, U, r"control_matrix must have shape \(2, "),
    ],
)
def test_controls_that_do_not_suit_the_matrix_are_refused(gains, controls, words):
    with pytest.raises(sf.InputError, match=words):
        model = sf.linear(2, control_matrix=gains)
        sf.assimilate(model, Y, controls=controls, filter=sf.KalmanFilter())
