"""Real spike counts, against an exact filter by quadrature."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, special, stats

import scorefilter as sf

pytestmark = pytest.mark.slow
FILE = "thalamus/thaldata.csv"


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(Path(__file__).parents[1] / "examples/thalamus.py"))


def exact(counts, rho, variance):
    x, cell = np.linspace(-16, 4, 401, retstep=True)
    chances = stats.binom.pmf(np.arange(51)[:, None], 50, special.expit(x))
    kernel = stats.norm.pdf(x, rho * x[:, None], variance**0.5).clip(min=1e-100) * cell
    density, total = stats.norm.pdf(x) * cell, 0.0
    for count in counts.astype(int):
        joint = density * chances[count]
        density, total = joint / joint.sum() @ kernel, total + np.log(joint.sum())
    return total


def test_particles_give_the_known_log_likelihood(script, data):
    counts, model = script["read"](data / FILE), script["neuron"](0.99, 0.11)
    assert exact(counts, 0.99, 0.11) == pytest.approx(-3103.924, abs=0.005)
    results = sf.assimilate(model, counts, filter=sf.BootstrapFilter(samples=20_000), repeats=5)
    assert sf.summarise(results)["log_likelihood"] == pytest.approx(-3103.924, abs=1)


def test_the_example_fits_the_model_from_a_poor_start(script, data, tmp_path, capsys):
    # The whole record takes minutes.
    counts = script["read"](data / FILE)[:600]
    file, figure = tmp_path / "counts.csv", tmp_path / "figure.png"
    np.savetxt(file, [counts], delimiter=",")
    script["main"]([str(file), "--fit", "--particles", "500", "--figure", str(figure)])
    rho, variance = (float(line.split()[1]) for line in capsys.readouterr().out.splitlines()[:2])
    best = optimize.minimize(
        lambda theta: -exact(counts, *theta),
        [0.99, 0.1],
        method="Nelder-Mead",
        bounds=[(0, 1), (0.01, 1)],
        tol=0.01,
    )
    assert exact(counts, rho, variance) == pytest.approx(-best.fun, abs=0.5)
    assert figure.read_bytes().startswith(b"\x89PNG")
