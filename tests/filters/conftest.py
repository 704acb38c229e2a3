import pytest

import scorefilter as sf


@pytest.fixture(scope="session")
def hidden():
    """A linear model with a hidden variable and correlated sensors, and Kalman's answer."""
    model = sf.linear(
        transition_matrix=[[0.9, 0.3, 0.0], [-0.2, 0.8, 0.3], [0.0, 0.0, 0.9]],
        observation_matrix=[[1, 0, 0], [0.5, 1, 0]],
        process_cov=[[0.3, 0.1, 0.0], [0.1, 0.2, 0.0], [0.0, 0.0, 0.2]],
        obs_cov=[[0.5, 0.3], [0.3, 0.8]],
    )
    return model, sf.assimilate(model, filter=sf.KalmanFilter(), steps=25)


@pytest.fixture(scope="session")
def gap():
    """The largest error of the mean in Kalman's sd, and the largest relative error of the sd."""

    def measure(results, exact):
        mean = abs(results["mean"] - exact["mean"]) / exact["std"]
        return float(mean.max()), float(abs(results["std"] / exact["std"] - 1).max())

    return measure
