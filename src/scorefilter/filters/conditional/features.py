"""What the conditional filter's network is told, in units taken from the data."""

import torch
from torch import Tensor

from scorefilter.filters.conditional.pairs import Pairs
from scorefilter.numerics.blocks import Blocks
from scorefilter.numerics.chunks import by_rows
from scorefilter.numerics.moments import standardise

# Features of each variable, and of each sensor.
FEATURES, SENSOR_FEATURES = 17, 2
# Features are cut off here, so that an outlier looks like any large value.
LIMIT = 6.0
# The climate is a mean over at most this many steps.
CLIMATE_STEPS = 500
# The regressions use this many predictors, and fit covariances up to this many variables apart.
PREDICTORS, LAGS = 6, 4
RIDGE = 20.0

Climate = dict[str, Tensor]


def update_climate(climate: Climate | None, forecast: Tensor, pooled: bool) -> Climate:
    """Return the running centre and variance of the state, and the log of its usual spread.

    Shapes: `forecast` is (samples, dim). Each entry is (dim,), or () if `pooled` over a ring.
    """

    def pool(values: Tensor) -> Tensor:
        return values.mean() if pooled else values

    _, mean, spread = standardise(forecast)
    if climate is None:
        climate = dict.fromkeys(("centre", "variance", "log_spread", "steps"), pool(mean) * 0)
    # A variable starts to count when it first has any spread.
    live = pool(spread) > 0
    steps = (climate["steps"] + live).clamp(max=CLIMATE_STEPS)
    first, rate = steps <= 1, live / steps.clamp(min=1)
    centre = torch.where(first, pool(mean), climate["centre"])
    bound = torch.where(first, torch.inf, LIMIT * climate["variance"].sqrt())
    gap = (mean - centre).clamp(-bound, bound)
    return {
        "centre": centre + rate * pool(gap),
        "variance": climate["variance"].lerp(pool(gap.square() + spread.square()), rate),
        "log_spread": climate["log_spread"].lerp(torch.where(live, pool(spread).log(), 0), rate),
        "steps": steps,
    }


def describe(pairs: Pairs, climate: Climate, local: bool) -> Tensor:
    """Return the context of every simulated observation, and last of the real one, in float32.

    Shapes: (samples + 1, dim, FEATURES + SENSOR_FEATURES) if `local`, and otherwise
    (samples + 1, dim·FEATURES + sensors·SENSOR_FEATURES).
    """
    anomalies, mean, spread = standardise(pairs.forecast)
    residuals = standardise(pairs.analysis)[0].float()
    anomalies, increments = anomalies.float(), pairs.increments
    usual, extent = climate["log_spread"].exp(), climate["variance"].sqrt()
    noise = pairs.likelihood.noise.std
    total = (pairs.predicted.var(0) + noise.square()).sqrt()
    innovations = pairs.innovations / total
    features = [
        (mean - climate["centre"] + increments) / extent,
        (mean - climate["centre"]) / extent,
        increments / spread,
        increments / (2 * usual),
        (spread / usual).log(),
        (2 * pairs.frame.scale / usual).log(),
        *(2 * (residuals * residuals.roll(lag, 1)).mean(0) for lag in (1, 2, 3)),
        *(2 * (anomalies * anomalies.roll(lag, 1)).mean(0) for lag in (1, 2)),
        anomalies.pow(3).mean(0).tanh(),
        *(3 * _regress(pairs, innovations, local)),
    ]
    # The noise's share of a reading's spread is zero where the reading is missing.
    readings = [pairs.likelihood.scatter(v, 0) for v in (innovations, (noise / total)[None])]
    if local:
        sites = pairs.likelihood.sensors.sites
        for values in readings:
            placed = values.new_zeros(len(values), len(mean))
            features.append(
                placed if sites is None else placed.index_add_(1, sites.to(mean.device), values)
            )
    columns = (feature.float().expand_as(increments) for feature in features)
    context = by_rows(lambda *parts: torch.stack(parts, 2), *columns)
    if not local:
        sensed = [values.float().expand(len(context), -1) for values in readings]
        context = torch.cat([context.flatten(1), *sensed], 1)
    # A variable with no spread gives 0/0 above.
    return context.nan_to_num_(0, 0, 0).clamp_(-LIMIT, LIMIT)


def _regress(pairs: Pairs, innovations: Tensor, local: bool) -> Tensor:
    """Return what this forecast's own third moments say of E[uᵢ | y] and of E[uᵢ uᵢ₋ₗ | y].

    The first is fitted as quadratic, and the second as linear, in a few predictors: the increments
    nearby on a ring, or else the innovations' leading components. The network learns how far to
    believe them.

    Shapes: the result is (1 + LAGS, samples + 1, dim).
    """
    u, (samples, dim) = pairs.u.float(), pairs.u.shape
    if local:
        block = 2
        starts = torch.arange(0, dim, block, device=u.device) - (PREDICTORS - block) // 2
        near = (starts[:, None] + torch.arange(PREDICTORS, device=u.device)) % dim
        scaled = (pairs.increments / pairs.increments[:-1].std(0)).nan_to_num(0, 0, 0)
        w = scaled.float().T[near]
    else:
        block = dim
        if innovations.shape[1] > PREDICTORS:
            axes = torch.linalg.svd(innovations[:-1], full_matrices=False).Vh[:PREDICTORS]
            innovations = innovations @ axes.T
        w = (innovations / innovations[:-1].std(0)).float().T[None]
    soft = 2 * (u / 2).tanh()
    products = [soft * soft.roll(lag, 1) for lag in range(LAGS)]
    targets = [u, *(product.sub_(product.mean(0)) for product in products)]
    blocks = [Blocks(block).cut(target).mT for target in targets]
    fit = by_rows(_regress_blocks, w.clamp(-LIMIT, LIMIT), *blocks).unflatten(1, (-1, block))
    return fit.permute(1, 3, 0, 2).reshape(1 + LAGS, samples + 1, -1)[..., :dim]


def _regress_blocks(w: Tensor, u: Tensor, *products: Tensor) -> Tensor:
    """Return the fits of u and of each product, (blocks, (1 + LAGS)·block, samples + 1).

    Shapes: the predictors w are (blocks, predictors, samples + 1), and each target is
    (blocks, block, samples).
    """
    damping = 1 / (1 + w.square().mean(1, keepdim=True) / 4)
    damped = w * damping
    squares = torch.cat([damped[:, k : k + 1] * w[:, k:] for k in range(w.shape[1])], 1)
    # u is already orthogonal to 1 and w, so leaving one sample out of those would give it away.
    lines = torch.cat([w, torch.ones_like(damping)], 1)
    squares -= squares[..., :-1] @ lines[..., :-1].mT @ _ridge_solve(lines, 0.1)
    damped -= damped[..., :-1].mean(2, keepdim=True)
    fits = _leave_one_out(squares, u.contiguous()), _leave_one_out(damped, torch.cat(products, 1))
    return torch.cat(fits, 1)


def _ridge_solve(predictors: Tensor, ridge: float) -> Tensor:
    """Return (QQᵀ + λI)⁻¹ Q for Q (blocks, predictors, samples + 1), fitted without the last."""
    gram = (predictors[..., :-1] @ predictors[..., :-1].mT).double()
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-4).add_(ridge)
    return torch.linalg.inv(gram).to(predictors) @ predictors


def _leave_one_out(predictors: Tensor, targets: Tensor) -> Tensor:
    """Return ridge predictions of targets (blocks, targets, samples), and one for the real row.

    Each sample is predicted by the fit to the others, so that it is as new as the real row is.
    """
    solved = _ridge_solve(predictors, RIDGE)
    leverage = (solved * predictors).sum(1, keepdim=True)[..., :-1]
    fit = targets @ predictors[..., :-1].mT @ solved
    fit[..., :-1] = (fit[..., :-1] - leverage * targets) / (1 - leverage)
    return fit
