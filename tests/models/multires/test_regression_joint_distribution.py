"""Geweke's test of the regression prior, and its hand-written gradients."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special
from scipy.sparse.csgraph import connected_components

from torchsae.linalg import small
from torchsae.linalg.nested_solver import NestedFactor
from torchsae.models.multires import definition
from torchsae.models.multires.inputs.features import FAMILIES
from torchsae.models.multires.prior import interwoven_process, levels
from torchsae.models.multires.prior.area_likelihood import (
    CentredLikelihood,
    GaussianLikelihood,
    Movements,
)
from torchsae.models.multires.sweep import effect_moves
from torchsae.models.multires.sweep.pooled_rows import Pooling

from .geweke import (
    CHAINS,
    SLOTS,
    as_tensors,
    batch_last,
    changes_under,
    draw_gamma,
    drifts_of,
    gaussian,
    in_standard_errors,
    movement_statistics,
    own_movements,
    restaurant,
    shared_movements,
    sizes_and_signs,
)

LIMIT = 4.5  # Each case has some 500 statistics.
INTERCEPT_SD = 0.4
# Levels that stay in the range of a float, and terms that are large beside the rows' errors.
HYPERPRIORS = {
    "feature_precision": [2, 0.01],
    "neighbour_scale": [0.2, 0.4],
    "group_scale": [0.15, 0.4],
    "departure_scale": [0.2, 0.4],
    "amplitude": [0.15, 0.5],
    "least_movement": 0.6,
    "largest_movement": 0.15,
    "group_step": [0.03, 0.6],
    "coefficient_precision": [3, 3e-3],
    "census_step": 0.15,
    "median_offset": 0.08,
    "median_offset_step": 0.04,
    "median_offset_noise": 0.03,
}
INVERSE_LINKS = {
    "identity": lambda level: (level, level**0),
    "log": lambda level: (np.exp(level), np.exp(level)),
    "logit": lambda level: (special.expit(level), special.expit(level) * special.expit(-level)),
}


def field_precision(inputs):
    adjacent = inputs.levels.adjacency.toarray()
    piece = connected_components(adjacent)[1]
    return np.diag(adjacent.sum(1) + 1 / np.bincount(piece)[piece]) - adjacent


def level_prior(inputs, terms):
    """The (chain, area) mean and squared scale of the levels, from ``State.level_terms``."""
    arrays, members = inputs.levels, inputs.rows.membership.toarray()
    features, size = arrays.features.values[0], arrays.log_size[0]
    cuts = np.cumsum([1, features.shape[1], *members.shape[::-1]])
    intercept, slopes, field, groups, scales = np.split(terms, cuts, axis=1)
    own, power, bend, spatial, spatial_power, grouped = scales.T[..., None]
    mean = intercept + slopes @ features.T
    mean += np.exp(spatial + (power + spatial_power) * size) * field
    # A group of all the areas would only repeat the intercept.
    mean += np.exp(grouped) * (groups @ (members * ~members.all(1, keepdims=True)))
    return mean, np.exp(own + power * size + bend * size**2) ** 2 * arrays.departure_share[0]


def forward_levels(inputs, random):
    term, features = inputs.options.term, inputs.levels.features
    regression, spatial = term(definition.RegressionTerm), term(definition.SpatialTerm)
    departure, groups = term(definition.DepartureTerm), len(inputs.groups)

    def t_weights(degrees):
        return random.chisquare(degrees, (CHAINS, len(degrees))) / degrees

    def log_normal(prior):
        return np.log(random.lognormal(np.log(prior.median), prior.log_sd, CHAINS))

    family = draw_gamma(random, regression.feature_precision, (CHAINS, len(FAMILIES)))
    precision = t_weights(np.full(len(features.families), regression.feature_degrees))
    precision *= family[:, features.families]
    terms = [
        random.normal(0, INTERCEPT_SD, CHAINS),
        random.normal(0, precision**-0.5),
        gaussian(random, np.linalg.inv(field_precision(inputs)), CHAINS).T,
        random.normal(size=(CHAINS, groups)),
        log_normal(departure.departure_scale),
        random.normal(*departure.departure_size_power, CHAINS),
        random.normal(*departure.departure_size_bend, CHAINS),
        log_normal(spatial.neighbour_scale),
        random.normal(*spatial.neighbour_size_power, CHAINS),
        log_normal(spatial.group_scale),
    ]
    terms = np.column_stack(terms)
    weight = t_weights(np.where(inputs.levels.has_rows[0], departure.departure_degrees, 1000))
    mean, variance = level_prior(inputs, terms)
    return {
        "feature_family": family,
        "feature_precision": precision,
        "level_terms": terms,
        "departure_weight": weight,
        "level": random.normal(mean, np.sqrt(variance / weight)),
    }


def forward_totals(inputs, state, random):
    """(chain, area, year)."""
    scales, centring = inputs.scales, inputs.scales.centring
    value, slope = INVERSE_LINKS[inputs.options.link](state["level"][..., None])
    covariance = own_movements(inputs, state, random) * scales.movement_scale[0] ** 2
    about_mean = covariance[..., 0, 0] - covariance @ centring @ centring
    largest = inputs.scales.largest_movement[0]
    own = gaussian(random, covariance)[..., 0] / np.sqrt(1 + about_mean / largest**2)[..., None]
    movement = own + sum(shared_movements(inputs, state, random))
    movement -= (movement @ centring)[..., None]
    free = random.normal(0, np.sqrt(scales.free_variance[0]), state["level"].shape)[..., None]
    unit = scales.denominator[0] * scales.unit[0][:, None]
    return unit * value + scales.reach[0][:, None] * slope * movement + free


def error_terms(inputs):
    """The (row, error) loads and the variances of the cells' errors, the steps, the free errors
    and the rows' own errors."""
    layout, areas = inputs.rows.layout, len(inputs.order)
    covered = np.vstack([np.eye(areas), inputs.rows.membership.toarray()])[layout.unit]
    shares = inputs.steps.step_loads[layout.first, layout.last]
    steps = (covered[..., None] * shares[:, None]).reshape(len(covered), -1)
    step_sd = inputs.options.term(definition.StepTerm).census_step * inputs.size[0]
    variances = inputs.errors.cell_variance.ravel(), np.repeat(step_sd**2, shares.shape[1])
    loads = np.hstack([inputs.rows.operator.toarray(), steps, covered, np.eye(len(covered))])
    return loads, np.concatenate(
        [*variances, inputs.levels.free_error[0], inputs.errors.row_variance]
    )


def forward_errors(sampler, state, totals, random):
    """(chain, error). An area's pooled rows are a Poisson or binomial count, which the sampler is
    given, and the errors are normal given that count."""
    inputs, pooled = sampler.inputs, sampler.pooled
    loads, variances = error_terms(inputs)
    errors = random.normal(0, np.sqrt(variances), (CHAINS, len(variances)))
    trials = pooled.family_weight[0, 0].numpy().round()
    if not (at := trials > 0).any():
        return errors
    value = INVERSE_LINKS[inputs.options.link](state["level"])[0]
    poisson = inputs.options.link == "log"
    count = (
        random.poisson(trials * value) if poisson else random.binomial(trials.astype(int), value)
    )
    estimate = count / np.maximum(trials, 1)
    own = inputs.rows.layout.unit == np.flatnonzero(at)[:, None]
    unit = inputs.scales.unit[0] * (inputs.scales.denominator[0] @ inputs.scales.centring)
    weights = own * Pooling(inputs, sampler.rows).normal / unit[at, None]
    np.testing.assert_allclose(totals @ (weights @ inputs.rows.operator).T, value[:, at], atol=1e-9)
    assert (count[:, at] == 0).any()
    sums = weights @ loads
    gain = np.linalg.solve(sums * variances @ sums.T, sums * variances)
    given = torch.tensor(estimate[:, None])
    sampler.pooled = replace(
        pooled,
        normal_estimate=given,
        estimate=given,
        family_weight=torch.tensor(trials[None, None]),
    )
    return errors + ((estimate - value)[:, at] - errors @ sums.T) @ gain


def forward_offsets(inputs, state, random):
    """Adds the groups' offsets to the state, and returns their (chain, row) part in the rows."""
    term, members = inputs.options.term(definition.OffsetTerm), inputs.rows.membership.toarray()
    weights = members * inputs.scales.denominator[0].mean(1)
    dominance = np.square(weights / weights.sum(1, keepdims=True)).sum(1)
    sd = [term.median_offset] + [term.median_offset_step] * (inputs.years - 1)
    walks = random.normal(0, sd, (CHAINS, len(members), inputs.years)).cumsum(-1)
    walks += random.normal(0, term.median_offset_noise, walks.shape)
    state["group_offset"] = walks * (members @ inputs.size[0] * np.sqrt(1 - dominance))[:, None]
    offsets = np.pad(state["group_offset"], ((0, 0), (members.shape[1], 0), (0, 0)))
    layout = inputs.rows.layout
    periods = zip(layout.unit, layout.first, layout.last, strict=True)
    return np.column_stack([offsets[:, unit, a : b + 1].mean(1) for unit, a, b in periods])


def forward(sampler, random):
    """A state from the prior. The sampler is given the rows that go with it."""
    inputs, areas = sampler.inputs, len(sampler.inputs.order)
    generator = torch.Generator().manual_seed(1)
    # What is tuned must not depend on the draw, so it comes from the data as they were given.
    tuned = sampler.start(20, generator)
    state = dict(zip(("concentration", "labels"), restaurant(random, inputs), strict=True))
    state |= forward_levels(inputs, random)
    totals = forward_totals(inputs, state, random)
    cells = totals.reshape(CHAINS, -1)
    errors = forward_errors(sampler, state, cells, random)
    rows = cells @ inputs.rows.operator.T + errors @ error_terms(inputs)[0].T
    white, steps, free = np.split(errors[:, : -rows.shape[1]], [cells.shape[1], -areas], axis=1)
    totals = totals + free[..., None]
    state["census_step"] = steps.reshape(CHAINS, areas, steps.shape[1] // areas)
    offsets = forward_offsets(inputs, state, random) if inputs.data.measure == "median" else 0

    def in_slots(values):
        return torch.cat([inputs.nesting.pad(row) for row in values])

    state = as_tensors(state) | {"latent": batch_last(totals)}
    state["pseudo"] = batch_last(totals + white.reshape(totals.shape))
    if inputs.options.errors == "independent":
        state["pseudo"] = sampler.pseudo.draw(state["latent"], generator, in_slots(rows))
    rows += offsets
    if "bound" in inputs.data.estimates:
        # A chain is told only on which side of the published limit such a row fell.
        bounded = inputs.data.estimates["bound"].to_numpy() != 0
        state["observed"] = in_slots(rows)
        sampler._bounds = in_slots(bounded * np.sign(rows - inputs.errors.value))
        rows = np.where(bounded, inputs.errors.value, rows)
    sampler.rows.observed = in_slots(rows)
    state |= {
        f"level_{name}": tuned[f"level_{name}"]
        for name in ("anchor", "usual", "spread", "shear", "gram")
    }
    return state | {"level_stride": state["log_step"] - 0.5}


def statistics(sampler, state):
    inputs, years = sampler.inputs, sampler.inputs.years
    terms, level = state["level_terms"][:, 0].numpy(), state["level"][:, 0].numpy()
    mean, variance = level_prior(inputs, terms)
    value, slope = map(torch.tensor, INVERSE_LINKS[inputs.options.link](level))
    unit = inputs.tensor(inputs.scales.denominator * inputs.scales.unit[..., None])[:, :, 0]
    moved = state["latent"][:, :, 0] - unit * value
    relative = moved / slope / torch.tensor(inputs.scales.reach)
    free = torch.tensordot(torch.tensor(inputs.scales.centring), moved, 1)
    observed = state.get("observed", sampler.rows.observed)
    misses = observed - inputs.nesting.apply(torch.cat([state["latent"], state["census_step"]]))
    start = 1 + inputs.levels.features.values.shape[-1]
    field, slopes = terms[:, start : start + level.shape[1]], terms[:, 1:start]
    departures, weights = (
        (level - mean) / np.sqrt(variance),
        state["departure_weight"][:, 0].numpy(),
    )
    precisions = state["feature_precision"][:, 0].numpy()
    # Sums of squares of what should be standard normal see a wrong variance soonest.
    sums = {
        "field": np.sum(field @ field_precision(inputs) * field, axis=1),
        "departures": np.sum(departures**2 * weights, axis=1),
        "departure weights": np.log(weights).sum(1),
        "slopes": np.sum(slopes**2 * precisions, axis=1),
        "feature weights": np.log(precisions).sum(1),
        "census steps": (state["census_step"] / sampler.rows.size).square().sum((0, 2, 3)),
        "volatilities": state["volatility"].square().sum((1, 2)),
        "movements": (relative.diff(dim=0).square().mean(0) + 1e-12).log().sum(1),
    }
    others = {
        "terms": terms[:, :-6],
        "scales": state["level_terms"][..., -6:] - sampler.levels.terms.scale_mean,
        "family": state["feature_family"],
        "level": level,
        "departure": departures,
        "misses": misses * inputs.nesting.present,
        "free": free[:, inputs.scales.free_variance[0] + inputs.levels.free_error[0] > 0],
        "census step": state["census_step"].movedim(0, -1),
    }
    if "group_offset" in state:
        offsets = state["group_offset"]
        others["offset"] = torch.cat([offsets[:1], offsets.diff(dim=0)]).movedim(0, -1)
    if "observed" in state:
        others["beyond"] = (observed - sampler.rows.observed)[:, :, sampler._bounds[0, 0] != 0]
    others, sums = ({n: torch.as_tensor(a) for n, a in part.items()} for part in (others, sums))
    return movement_statistics(state, relative[:years]) | sizes_and_signs(others) | sums


def with_bounds(data):
    rows = data.estimates
    bound = 1 * rows["area"].eq(data.area_codes[5]) - rows.index.isin(rows.index[[6, 15]])
    return data.replace(
        estimates=rows.assign(bound=bound, variance=rows["variance"].mask(bound != 0))
    )


CASES = {
    "counts": ("count", 0.7, {}),
    "independent counts": ("count", 0.7, {"errors": "independent"}),
    "identity": ("count", 0.15, {"link": "identity"}),
    "percentages": ("percent", 0.7, {}),
    "medians": ("median", 0.2, {}),
    "independent medians": ("median", 0.2, {"errors": "independent"}),
}


@pytest.fixture
def sampler_for(mapped, make_sampler, monkeypatch):
    monkeypatch.setattr(levels, "_INTERCEPT_PRECISION", INTERCEPT_SD**-2)

    def make(case):
        measure, error, options = CASES[case]
        data = mapped(measure, error=error)
        data = with_bounds(data) if measure == "median" else data
        options = options | {"max_clusters": SLOTS, "hyperpriors": HYPERPRIORS}
        return make_sampler(data, prior="regression", **options)

    return make


@pytest.mark.parametrize("case", CASES)
def test_sweeps_keep_the_joint_distribution(case, sampler_for):
    found = drifts_of(forward, statistics, sampler_for(case))
    assert {"field", "departures", "slopes", "scales 5 size", "free 0 size"} <= set(found)
    assert ("census steps" in found) == (case in ("counts", "identity"))
    assert ("offset 0 size" in found) == ("beyond 0 size" in found) == ("medians" in case)
    assert {name: drift for name, drift in found.items() if not drift < LIMIT} == {}


@pytest.mark.parametrize("corrected", [True, False])
def test_strides_that_depend_on_the_place_need_their_correction(
    corrected, sampler_for, monkeypatch
):
    def move(state, generator, **_):
        if not held:
            held.append(sampler.level_likelihood(state))
        for _ in range(4):
            state = sampler.levels.update(state, held[0], 0, 0, generator)
        return state

    def scales(_, state):
        return {
            "field scale": state["level_terms"][:, 0, -3],
            "departure": state["level_terms"][:, 0, -6],
        }

    sampler, held = sampler_for("counts"), []
    monkeypatch.setattr(levels, "_CAUTION", 1.5)
    monkeypatch.setattr(levels, "_SAFE_GROWTH", 0.0)
    if not corrected:
        monkeypatch.setattr(levels, "accept", lambda ratio, _: ratio == ratio)
    drift = max(in_standard_errors(changes_under(move, forward, scales, sampler, 5)).values())
    assert drift < LIMIT if corrected else drift > 1.5 * LIMIT


def group_prior_drifts(sampler):
    def move(state, generator, **_):
        covariance, block = sampler.mixture.covariance(state), sampler.block(state)
        factor, residual = block.factor(state, covariance, sampler.rows.noise), block.residual()
        state = effect_moves.move_group_prior(state, factor, residual, sampler.effects, generator)
        return sampler.draw_values(state, covariance, generator)

    return in_standard_errors(changes_under(move, forward, statistics, sampler, 5))


@pytest.mark.parametrize("case", ["counts", "medians"])
def test_the_groups_prior_moves_given_the_rows_alone(case, sampler_for):
    assert max(group_prior_drifts(sampler_for(case)).values()) < LIMIT


def test_moving_the_groups_prior_without_the_determinant_fails(sampler_for, monkeypatch):
    monkeypatch.setattr(NestedFactor, "log_det", 0.0)
    assert max(group_prior_drifts(sampler_for("counts")).values()) > 1.5 * LIMIT


def wrong_field(sampler):
    sampler.levels.terms.field_precision = sampler.levels.terms.field_precision * 1.3


def wrong_departure_tails(sampler):
    sampler.levels._degrees = sampler.levels._degrees + 2


def wrong_coefficient_tails(sampler):
    sampler.levels._term = replace(sampler.levels._term, feature_degrees=10.0)


def normal_pooled_rows(sampler):
    none = 0 * sampler.pooled.normal_weight
    sampler.pooled = replace(sampler.pooled, normal_weight=none, family_weight=none)


def wrong_step_variance(sampler):
    sampler.rows.white[sampler.inputs.years :] *= 1.5


def no_damping(sampler):
    sampler.scales.largest_movement = 100 * sampler.scales.largest_movement


def wrong_free_variance(sampler):
    sampler.scales.free_variance = 2 * sampler.scales.free_variance


def wrong_offset_variance(sampler):
    offsets = sampler.rows.offsets
    offsets._scale, offsets.row_covariance = 1.5 * offsets._scale, 1.5**2 * offsets.row_covariance


def bounds_on_the_wrong_side(sampler):
    sampler._bounds = -sampler._bounds


WRONG = {
    wrong_field: ("counts", "field"),
    wrong_departure_tails: ("counts", "departure weights"),
    wrong_coefficient_tails: ("counts", "feature weights"),
    normal_pooled_rows: ("counts", ""),
    wrong_step_variance: ("counts", "census steps"),
    no_damping: ("counts", "movements"),
    wrong_free_variance: ("counts", "free"),
    wrong_offset_variance: ("medians", "offset"),
    bounds_on_the_wrong_side: ("independent medians", ""),
}


@pytest.mark.parametrize("spoil", WRONG, ids=lambda spoil: spoil.__name__)
def test_a_wrong_term_fails(spoil, sampler_for):
    def then_spoil(sampler, random):
        state = forward(sampler, random)
        spoil(sampler)
        return state

    case, statistic = WRONG[spoil]
    found = drifts_of(then_spoil, statistics, sampler_for(case))
    assert max(drift for name, drift in found.items() if name.startswith(statistic)) > 1.5 * LIMIT


def test_relabelling_without_the_prior_of_the_volatility_fails(sampler_for, monkeypatch):
    right = interwoven_process._density
    monkeypatch.setattr(interwoven_process, "_density", lambda *parts: right(*parts[:-1], 100.0))
    assert drifts_of(forward, statistics, sampler_for("counts"))["volatilities"] > 1.5 * LIMIT


@pytest.mark.parametrize("case", ["counts", "identity", "percentages"])
def test_the_gradient_of_the_level_terms_matches_differences(
    case, sampler_for, generator, monkeypatch
):
    def watched(start, density, right=levels.hmc, **settings):
        seen.append((start, density))
        return right(start, density, **settings)

    seen, sampler = [], sampler_for(case)
    monkeypatch.setattr(levels, "hmc", watched)
    sampler.sweep(sampler.start(3, generator), generator, step=0, warmup=0)
    start, density = seen[0]
    point = start.position + 0.1 * torch.randn(start.position.shape, generator=generator).double()
    differences = [
        density.value_and_gradient(point + step)[0] - density.value_and_gradient(point - step)[0]
        for step in 1e-5 * torch.eye(point.shape[-1]).double()
    ]
    expected = torch.stack(differences, -1) / 2e-5
    torch.testing.assert_close(density.gradient(point), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("years", [1, 2, 5])
def test_centred_movements_have_the_dense_density_and_slope(years):
    random, areas, largest = np.random.default_rng(years), 3, 0.8
    roots = torch.tensor(random.normal(size=(2, 1, 1, areas, years, years + 2)))
    covariance, base = (part.clone().requires_grad_() for part in roots @ roots.mT / years)
    residual = torch.tensor(random.normal(size=(1, 1, areas, years)))
    centring = torch.tensor(random.dirichlet(np.ones(years)))
    loading = torch.tensor(random.uniform(1, 3, (1, 1, areas)))

    centre = torch.eye(years).double() - centring
    scale = loading**2 / (
        1 + (covariance[..., 0, 0] - covariance @ centring @ centring) / largest**2
    )
    total = base + scale[..., None, None] * (centre @ covariance @ centre.T)
    expected = torch.distributions.MultivariateNormal(0 * residual, total).log_prob(residual)
    (expected_slope,) = torch.autograd.grad(expected.sum(), covariance)

    covariance, base, expected_slope = (
        part.detach().movedim((-2, -1), (0, 1)) for part in (covariance, base, expected_slope)
    )
    likelihood = CentredLikelihood(
        GaussianLikelihood(residual.movedim(-1, 0), base), Movements(centring, loading, largest)
    )
    density, slope = likelihood.with_slope(small.upper_rows(covariance))
    torch.testing.assert_close(density, expected)
    torch.testing.assert_close(likelihood.log_density(small.upper_rows(covariance)), expected)
    torch.testing.assert_close(small.symmetric(slope), expected_slope)
