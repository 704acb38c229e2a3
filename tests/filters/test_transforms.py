"""Fields that are analysed as their logarithm, logit or rank."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.stats import norm

import scorefilter as sf
from scorefilter.numerics.anamorphosis import Rank

pytestmark = pytest.mark.filterwarnings("ignore::scorefilter.FilterWarning")

CELLS, COUNT = 12, 10
GRID = xr.DataArray(np.zeros(CELLS), {"x": np.arange(CELLS, dtype=float)})
FIELDS = sf.Fields(xr.Dataset({"head": GRID, "k": GRID}), periodic=["x"])
FIRST = np.random.default_rng(0).normal(size=(COUNT, 2 * CELLS))
RECORDS = pd.DataFrame({"time": np.repeat([1, 2, 3], 4), "x": np.tile([1, 4.5, 7, 10], 3)})
RECORDS = RECORDS.assign(field="head", value=np.sin(RECORDS["x"]), error=0.3)

FILTERS = {
    "enkf": lambda: sf.EnKF(samples=COUNT),
    "letkf": lambda: sf.LETKF(samples=COUNT, radius=2, inflation="auto", guard=True),
    "ienkf": lambda: sf.IterativeEnKF(samples=COUNT, radius=2),
    "hybrid": lambda: sf.HybridEnKF(samples=COUNT),
    "surrogates": lambda: sf.HybridEnKF(samples=COUNT, surrogates=6),
    "conditional": lambda: sf.ConditionalFilter(samples=COUNT, train_steps=1, precision="64-true"),
    "score": lambda: sf.ScoreFilter(samples=COUNT, train_steps=1, precision="64-true"),
    "bootstrap": lambda: sf.BootstrapFilter(samples=COUNT),
    "apf": lambda: sf.AuxiliaryParticleFilter(samples=COUNT),
    "ensf": lambda: sf.EnSF(samples=COUNT, sampler_steps=20),
    "enff": lambda: sf.EnFF(samples=COUNT),
    "ssls": lambda: sf.SSLS(samples=COUNT, train_steps=1, sampler_steps=5, precision="64-true"),
}
RANKING = ("enkf", "letkf", "hybrid", "conditional", "score")


def model_of(own, to_z, **settings):
    """Return a model whose second field is `own(z)`. The heads follow z, which drifts."""

    def step(x, noise):
        head, z = x[:, :CELLS], to_z(x[:, CELLS:])
        z = 0.9 * z + 0.1 * noise
        return torch.cat([0.5 * head + z - z.roll(1, 1), own(z)], 1)

    def prior(count, rng):
        first = torch.tensor(rng.normal(size=(count, 2 * CELLS)))
        return torch.cat([first[:, :CELLS], own(first[:, CELLS:])], 1)

    parts = {"transition": step, "surrogate": step, "noise_dim": CELLS, "prior_samples": prior}
    return sf.Model(geometry=FIELDS, **parts | settings)


def same(x):
    return x


def members(model, records, filter, **settings):
    found = []
    keep = [lambda step: found.append(step.state.samples)]
    results = sf.assimilate(model, records, filter=filter, observers=keep, **settings)
    return found[-1], results


@pytest.mark.parametrize("name", FILTERS)
def test_log_gives_the_members_of_the_same_run_on_the_logarithm(name):
    by_hand = members(model_of(same, same), RECORDS, FILTERS[name]())[0]
    model = model_of(torch.exp, torch.log, transforms={"k": "log"}, bounds={"k": (0, None)})
    found, results = members(model, RECORDS, FILTERS[name]())
    np.testing.assert_allclose(found[:, :CELLS], by_hand[:, :CELLS], atol=1e-6)
    np.testing.assert_allclose(found[:, CELLS:].log(), by_hand[:, CELLS:], atol=1e-6)
    assert (results["quantiles"][:, :, CELLS:] > 0).all()


@pytest.mark.parametrize("name", ["letkf", "ienkf", "hybrid"])
@pytest.mark.parametrize("timing", ["nearest", "exact"])
def test_records_of_the_field_and_the_smoother_see_its_own_values(name, timing):
    def own(z):
        return 2 + 3 * z.sigmoid()

    records = RECORDS.assign(x=RECORDS["x"].round(), value=3.0, time=RECORDS["time"] - 0.2)
    settings = {"smooth": True, "timing": timing}
    plain = model_of(same, same, operators={"own": lambda k: own(k)})
    by_hand = members(plain, records.assign(field="own"), FILTERS[name](), **settings)
    model = model_of(
        own, lambda k: ((k - 2) / 3).logit(), transforms={"k": "logit"}, bounds={"k": (2, 5)}
    )
    found = members(model, records.assign(field="k"), FILTERS[name](), **settings)
    # The covariance guesses which field an operator reads, so it may differ a little.
    close = 0.3 if name == "hybrid" else 1e-7
    np.testing.assert_allclose(found[0][:, CELLS:], own(by_hand[0][:, CELLS:]), atol=close)
    smoothed = [results["smoothed_mean"][..., :CELLS] for _, results in (found, by_hand)]
    np.testing.assert_allclose(*smoothed, atol=close)


def test_score_reads_a_transformed_field_by_the_chain_rule():
    def run(model):
        filter = sf.ScoreFilter(samples=COUNT, train_steps=0, guidance=sf.MomentGuidance())
        return members(model, np.full((2, 6), 2.0), filter)[0][:, CELLS:]

    sensors = {"observed": range(CELLS, 2 * CELLS, 2), "obs_std": 0.3}
    by_hand = run(model_of(same, same, observe=torch.exp, **sensors))
    found = run(model_of(torch.exp, torch.log, transforms={"k": "log"}, **sensors))
    np.testing.assert_allclose(found.log(), by_hand, atol=1e-6)


def test_a_lognormal_prior_gets_its_exact_posterior():
    first = norm.ppf((np.arange(200) + 0.5) / 200)[:, None]
    model = sf.Model(
        names=["k"],
        transition=same,
        observe=torch.log,
        obs_std=1,
        prior_samples=np.exp(first),
        transforms={"k": "log"},
    )
    z = members(model, [[2.0]], sf.EnKF(samples=200, square_root=True))[0].log()
    assert (z.mean(), z.var()) == pytest.approx((1, 0.5), abs=0.01)


def half_dry(**settings):
    first = np.hstack([FIRST[:, :CELLS], FIRST[:, CELLS:].clip(min=0) ** 2])
    model = sf.Model(
        geometry=FIELDS, transition=same, prior_samples=first, transforms={"k": "rank"}, **settings
    )
    return model, first


@pytest.mark.parametrize("name", RANKING)
def test_under_rank_a_useless_observation_changes_no_member(name):
    model, first = half_dry()
    useless = RECORDS[:4].assign(field="k", value=1.0, error=1e9)
    found = members(model, useless, FILTERS[name]())[0]
    np.testing.assert_allclose(found, first, atol=1e-6)
    dry = first == 0
    assert (found.numpy()[dry & (dry.sum(0) > 1)] == 0).all()


@pytest.mark.parametrize("name", RANKING)
def test_under_rank_rain_stays_dry_or_positive_and_follows_its_records(name):
    model, first = half_dry()
    wettest = first[:, CELLS:].mean(0).argmax()
    dry = pd.DataFrame({"time": [1, 2], "x": wettest, "field": "k", "value": 0.0, "error": 0.1})
    found = members(model, dry, FILTERS[name]())[0][:, CELLS:]
    assert found.min() == 0 and (found == 0).sum() > found.numel() / 4
    assert found[:, wettest].mean() < 0.5 * first[:, CELLS + wettest].mean()


def test_ranks_have_normal_scores_flat_ties_and_linear_tails():
    x = torch.tensor([[0.0, -1], [0, 3], [5, 1], [1, 7]], dtype=torch.float64)
    rank, scores = Rank.of(x, signed=True), norm.ppf([1 / 8, 3 / 8, 5 / 8, 7 / 8])
    np.testing.assert_allclose(rank.forward(x)[:, 1], scores[[0, 2, 1, 3]])
    np.testing.assert_allclose(rank.forward(x)[:2, 0], scores[:2].mean())
    np.testing.assert_allclose(rank.back(rank.forward(x)), x, atol=1e-14)
    beyond = torch.tensor(scores[[0, 3]] + 2 * (scores[[0, 3]] - scores[[1, 2]]))
    np.testing.assert_allclose(rank.back(beyond[:, None].expand(2, 2)), [[0, -5], [13, 15]])


@pytest.mark.parametrize("kind", ["log", "rank"])
def test_draws_and_a_saved_filter_keep_the_transform(kind, tmp_path):
    model = model_of(torch.exp, torch.log, transforms={"k": kind}, bounds={"k": (1e-9, None)})
    whole = sf.assimilate(model, RECORDS, filter=FILTERS["score"]())
    sf.assimilate(model, RECORDS[:8], filter=FILTERS["score"](), save=tmp_path / "saved.pt")
    online = sf.OnlineFilter.load(tmp_path / "saved.pt", model, FILTERS["score"]())
    np.testing.assert_array_equal(online.step(RECORDS[8:])["mean"], whole["mean"][0, -1])
    draws = online.sample(200)[:, CELLS:]
    assert draws.min() > 1e-6
    assert draws.mean() == pytest.approx(float(online.state.samples[:, CELLS:].mean()), rel=0.2)
    with pytest.raises(sf.InputError, match=f"transforms was {kind} of k"):
        sf.OnlineFilter.load(tmp_path / "saved.pt", model.replace(transforms=None), online.filter)


def test_a_value_outside_the_domain_names_the_field_and_the_fix():
    with pytest.raises(sf.InputError, match=r"k has the value -.* Use the transform rank"):
        sf.assimilate(model_of(same, same, transforms={"k": "log"}), RECORDS, filter=sf.EnKF())

    def drying(x, t):
        return x * (t < 2)

    settings = {"transition": drying, "surrogate": None, "transforms": {"k": "log"}}
    with pytest.raises(sf.FilterError, match="k has the value 0") as raised:
        sf.assimilate(model_of(torch.exp, torch.log, **settings), RECORDS, filter=sf.EnKF())
    assert raised.value.results.sizes["time"] == 2


def test_an_update_that_overflows_is_an_error():
    model = model_of(torch.exp, torch.log, transforms={"k": "log"})
    far = RECORDS[:1].assign(field="k", value=1e7)
    with pytest.raises(sf.FilterError, match=r"log of k .* overflowed"):
        sf.assimilate(model, far, filter=FILTERS["enkf"](), reject=None)


@pytest.mark.parametrize(
    ("settings", "filter", "message"),
    [
        ({"transforms": {"K2": "log"}}, "enkf", "the fields are head, k"),
        ({"transforms": {"k": "sqrt"}}, "enkf", "log, logit or rank"),
        ({"transforms": ["log"]}, "enkf", "dictionary"),
        ({"transforms": {"k": "logit"}, "bounds": {"k": (0, None)}}, "enkf", "upper bound on k"),
        ({"transforms": {"k": "logit"}, "bounds": {"k": (0, 1)}}, "enkf", "strictly within"),
        ({"transforms": {"k": "rank"}}, "ienkf", "runs the model again"),
        ({"transforms": {"k": "rank"}}, "surrogates", "has surrogates"),
    ],
)
def test_bad_requests_are_refused_with_a_remedy(settings, filter, message):
    with pytest.raises(sf.InputError, match=message):
        sf.assimilate(model_of(torch.exp, torch.log, **settings), RECORDS, filter=FILTERS[filter]())


def test_members_on_a_tiny_bound_are_warned_of_and_a_wide_lognormal_is_not():
    def run(**prior):
        model = sf.Model(names=["c"], transition=same, obs_std=0.1, transforms="log", **prior)
        with warnings.catch_warnings(record=True, action="always") as caught:
            sf.assimilate(model, [1.5, 1.5], filter=sf.EnKF(samples=20))
        return [w for w in caught if "lie near zero" in str(w.message)]

    assert len(run(prior_mean=1.0, bounds=(1e-6, None))) == 1
    assert not run(prior_samples=np.exp(3 * norm.ppf((np.arange(20) + 0.5) / 20))[:, None])
