"""The figure of what the covariance has learned on turbulence."""

from pathlib import Path

import numpy as np
import torch

from scorefilter.filters.conditional.filter import ConditionalFilter
from scorefilter.filters.covariance.estimator import Estimate
from scorefilter.filters.covariance.forecast import Forecast
from scorefilter.filters.covariance.space import space_of
from scorefilter.filters.covariance.terms import Term
from scorefilter.filters.ensemble.hybrid import HybridEnKF
from scorefilter.numerics.random import stream
from scorefilter.observations.likelihood import Likelihood
from scorefilter.report.style import frame, panels, save
from scorefilter.run.problem import Problem

BANDS = {"Small": "#D55E00", "Middle": "#009E73", "Large": "#0072B2"}
# The maps reach this many cells from the observation.
MARGIN = 16


@torch.no_grad()
def learned(problem: Problem) -> Estimate:
    """Run `conditional`, and return the covariance of its last forecast."""
    model, filter, generator = problem.model, ConditionalFilter(samples=20), stream(0, 0, "filter")
    state = filter.start(model, problem.start, generator)
    for time, y in zip(problem.times.tolist(), torch.tensor(problem.observations), strict=True):
        before = filter.predict(model, state, time, generator)
        state = filter.update(model, before, y, generator)[0]
    assert model.geometry is not None
    likelihood = Likelihood(model.sensors, y, time)
    forecast = Forecast(before.samples, model, likelihood, space_of(model.geometry))
    estimator = HybridEnKF().estimator(model, filter.teacher(model, generator.device))
    return estimator.estimate(forecast, before, None)[0]


def _tapers(term: Term, cells: np.ndarray) -> np.ndarray:
    """Return (bands, 2, cells) each band's taper within the lower level, and between the levels."""
    directions = torch.nn.functional.normalize(term.loadings, dim=2)
    links = (directions * directions[:, :1]).sum(2).numpy()
    return links[..., None] * np.exp(-1.5 * (cells / term.radii.numpy()[:, None, None]) ** 2)


def save_localisation(estimate: Estimate, path: Path) -> Path:
    """Draw the members' tapers, and one observation's covariance before and after them."""
    forecast, covariance = estimate.forecast, estimate.covariance
    figure, (curves, *maps) = panels(1, 3, width=3.4, height=3.3)
    cells = np.linspace(0, MARGIN, 100)
    for (name, colour), taper in zip(
        BANDS.items(), _tapers(covariance.terms["members"], cells), strict=True
    ):
        curves.plot(cells, taper[0], color=colour, label=f"{name} scales")
        curves.plot(cells, taper[1], color=colour, linestyle="--")
    frame(curves, "Distance, cells", "Taper").set_title("Within a level, and between (dashed)")
    curves.legend(frameon=False, fontsize=8)

    size = len(forecast.mean) // 2
    side, sites = round(size**0.5), forecast.footprints[0][:, 0]
    chosen = int(torch.where(sites < size, forecast.variance, 0).argmax())
    site, lower = int(sites[chosen]), np.arange(size)
    raw = forecast.anomalies[:, site] @ forecast.anomalies[:, lower] / (len(forecast.x) - 1)
    ours = (
        covariance.across(lower)[0, :, chosen] * covariance.unit[lower] * forecast.noise.std[chosen]
    )
    near = [(centre + np.arange(-MARGIN, MARGIN + 1)) % side for centre in divmod(site, side)]
    limit, extent = float(raw.abs().max()), (-MARGIN - 0.5, MARGIN + 0.5) * 2
    for axes, title, values in zip(
        maps, ("Of the 20 members", "Learned"), (raw, ours), strict=True
    ):
        shown = values.numpy().reshape(side, side)[np.ix_(*near)]
        image = axes.imshow(shown, "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=extent)
        axes.set(title=title, xlabel="Cells from the observation")
    figure.colorbar(image, ax=maps, label="Covariance, K²", shrink=0.8)
    return save(figure, path)
