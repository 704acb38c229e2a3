import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings

torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of outside data. Once it is named, a test fails if its file is missing."""
    folder = os.environ.get("SCOREFILTER_DATA")
    if not folder:
        pytest.skip("needs outside data: set SCOREFILTER_DATA (see docs/architecture.md)")
    if not Path(folder).is_dir():
        pytest.fail(f"SCOREFILTER_DATA names {folder}, which is not a folder. Mend it or unset it.")
    return Path(folder).resolve()


@dataclass
class Exact:
    """The Kalman filter's answer at each time, according to statsmodels."""

    mean: np.ndarray
    std: np.ndarray
    innovation: np.ndarray
    log_likelihood: np.ndarray

    def rows(self, index):
        return Exact(*(values[index] for values in vars(self).values()))

    def check(self, results, tolerance):
        """Assert that the results agree, to `tolerance` posterior standard deviations."""
        for name, exact in (("mean", self.mean), ("std", self.std)):
            error = np.abs(results[name].values[0] - exact)
            allowed = tolerance * self.std + 1e-14 * np.abs(self.mean)
            assert (error <= allowed).all(), f"{name} is off by {error}, with sd {self.std}"
        if "log_likelihood" in results:
            found = results["log_likelihood"].fillna(0).values[0]
            np.testing.assert_allclose(found, self.log_likelihood, atol=2 * tolerance)


@pytest.fixture(scope="session")
def kalman():
    """Return `Exact` for the arguments of `linear`. A list gives a matrix for each step."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    def solve(
        y, transition_matrix, process_cov, observation_matrix, obs_cov, prior_mean, prior_cov
    ):
        steps, dim = len(y), len(prior_mean)
        a, q, h, r = (
            np.broadcast_to(matrix, (steps, *np.shape(matrix)[-2:])).astype(float)
            for matrix in (transition_matrix, process_cov, observation_matrix, obs_cov)
        )
        reference = KalmanFilter(y.shape[1], dim, tolerance=0)
        reference.bind(np.array(y, order="C"))
        # statsmodels starts at the first observation, and its step k leaves observation k.
        reference.initialize_known(a[0] @ prior_mean, a[0] @ prior_cov @ a[0].T + q[0])
        reference["selection"] = np.eye(dim)
        matrices = {"transition": np.roll(a, -1, 0), "state_cov": np.roll(q, -1, 0)}
        for name, matrix in (matrices | {"design": h, "obs_cov": r}).items():
            reference[name] = matrix.transpose(1, 2, 0)
        found = reference.filter()
        forecast = found.predicted_state.T[:-1]
        spread = h @ found.predicted_state_cov.T[:-1] @ h.transpose(0, 2, 1) + r
        innovation = (y - (h @ forecast[..., None])[..., 0]) / np.einsum("tii->ti", spread) ** 0.5
        std = np.einsum("iit->ti", found.filtered_state_cov).clip(min=0) ** 0.5
        return Exact(found.filtered_state.T, std, innovation, found.llf_obs)

    return solve
