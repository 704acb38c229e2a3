import numpy as np
import pytest
from numpy.testing import assert_allclose

import scorefilter as sf
from experiments.benchmark.records import gross_errors
from scorefilter.models.builtin import basin_solver as solver

NOISE = np.random.default_rng(0).normal(size=(3, solver.NOISE))


def test_the_waves_lose_mass_by_relaxation_alone_and_geostrophic_eddies_stand_still():
    h, u, v = solver.eddies(5 * NOISE)
    balanced, released = (
        solver.shallow_water(h, u, v, 1)[0],
        solver.shallow_water(h, 0 * u, 0 * v, 1)[0],
    )
    assert_allclose(released.sum((1, 2)), h.sum((1, 2)) * np.exp(-1 / 30), rtol=1e-4)
    assert np.std(balanced - h) < 0.08 * h.std() < 0.25 * np.std(released - h)
    assert not released[:, ~solver.SEA].any()


def test_strong_waves_die_down():
    state = solver.eddies(30 * NOISE)[0], *solver.eddies(30 * NOISE[::-1])[1:]
    assert solver.shallow_water(*state, 60)[0].std() < 0.15 * state[0].std()


def test_a_coastal_wave_travels_at_the_speed_of_gravity_waves():
    speed = (solver.GRAVITY * solver.DEPTH) ** 0.5
    y, x = (np.indices((24, 25)) + [[[0.5]], [[0]]]) * solver.METRES  # noqa: RUF005

    def kelvin(x):
        return 0.1 * np.exp(-y * solver.CORIOLIS / speed - ((x - 1.2e5) / 6e4) ** 2)[None]

    h, u = kelvin(x + solver.METRES / 2)[..., :-1], kelvin(x) * solver.GRAVITY / speed
    later = solver.shallow_water(h * solver.SEA, u * solver.OPEN_U, np.zeros((1, 25, 24)), 0.6)[0]
    moved = (later[0, 0].argmax() - h[0, 0].argmax()) * solver.METRES
    assert moved == pytest.approx(0.6 * solver.DAY * speed, abs=1.01 * solver.METRES)


def test_the_tracer_stays_positive_and_its_total_follows_source_and_decay():
    log_source = 1.3 * solver.centred(solver.smooth(NOISE))
    c = solver.carried(0 * log_source, log_source, 0, 10)
    source = (np.exp(log_source) * solver.SEA).sum((1, 2))
    assert_allclose(c.sum((1, 2)), source / 0.15 * (1 - np.exp(-1.5)), rtol=0.01)
    assert c.min() >= 0 and not c[:, ~solver.SEA].any()


@pytest.mark.parametrize("kind", ["waves", "tracer"])
def test_every_scheduled_record_is_in_the_sea(kind):
    model = sf.basin(kind)
    places = np.vstack([model.schedule(t)[["y", "x"]] for t in range(50)])
    assert not np.isnan(model.geometry.footprints(places, np.zeros(len(places), int))[1]).any()
    assert len(places) / 50 == pytest.approx(26, abs=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")
def test_gross_errors_in_the_basin_are_rejected_and_do_no_harm():
    _, bad, good, *errors = gross_errors(1, ["steps=100"]).splitlines()[-1].strip("| ").split(" | ")
    bad, good = (np.divide(*map(int, cell.split(" of "))) for cell in (bad, good))
    clean, checked, unchecked = map(float, errors)
    assert bad >= 0.95 and good < 0.005
    assert checked < 1.03 * clean and unchecked > 1.2 * clean
