"""The likelihood, the prior and the changes of variables, each against a slower way to the same number."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import lsq_linear

import dsps_bc as bc
from dsps_bc.fitting.data.observations import Observations
from dsps_bc.fitting.model.age_bins import capped_edges
from dsps_bc.fitting.model.grids import Grids
from dsps_bc.fitting.posterior.setup import build_problem
from dsps_bc.samplers.flow import Adjustment, laplace_flow
from dsps_bc.samplers.hmc import Target, advance, start_chains
from dsps_bc.samplers.least_squares import bounded_step
from tests.mock_galaxy import mock_spectrum
from tests.precision import loose_products

INTERIOR = np.array([0.02, 0.1, 0.1, 0.1, 0.15, 0.2, 0.2, 0.15, -0.15, 0.5, 0.4, 160.0, 20.0, 0.1])


def setup_of(grid, spectrum, **settings):
    return build_problem(Observations(spectrum), bc.Model(**{"defaults": "0.1"} | settings), Grids((grid,)))


@pytest.fixture(scope="module")
def spectrum(grid):
    return mock_spectrum(grid, corrected=False)


@pytest.fixture(scope="module")
def precise(grid, spectrum):
    with jax.enable_x64(True):
        return setup_of(grid, spectrum).problem


def test_the_polynomial_is_integrated_out_as_a_full_covariance_would_have_it(precise, float64):
    term = precise.terms["spectra"]
    (data,) = term.channels
    keep = np.flatnonzero(data.noise.weight)[::6]
    weight = np.zeros(data.flux.size)
    weight[keep] = data.noise.weight[keep]
    noise = replace(data.noise, weight=weight, count=np.asarray(float(keep.size)))
    ours, full = [], []
    for tilt, scale in ((0.0, 1.0), (0.05, 1.3)):
        model = np.asarray(data.flux) * 0 + 1 + tilt * np.asarray(data.calibration.cosines[2])
        design = (np.asarray(data.calibration.shapes) * model)[:, keep]
        covariance = np.diag((scale / weight[keep]) ** 2) + design.T @ design
        full.append(-stats.multivariate_normal(model[keep], covariance).logpdf(np.asarray(data.flux)[keep]))
        own = {"noise_scale": scale, "sigma_kms": 0.0, "velocity_kms": 0.0}
        ours.append(
            term.with_noise(term.noise()._replace(noises=[noise])).misfit_of([model], own).value
            - noise.log_normalisation(np.ones(weight.size))
        )
    assert ours[0] == pytest.approx(full[0], abs=0.01)
    assert ours[1] - ours[0] == pytest.approx(full[1] - full[0], abs=0.01)


@pytest.mark.parametrize(
    "settings",
    [{"concentration": 0.7}, {"sfh_prior": "continuity", "priors": {"mu": bc.priors.Uniform(0.2, 0.6)}}],
    ids=["dirichlet", "continuity"],
)
def test_the_prior_on_positions_is_the_stated_physical_prior(grid, spectrum, settings, float64):
    problem = setup_of(grid, spectrum, **settings).problem
    names = ("log_mass_formed", "log_z_solar", "tau_v", "mu", "sigma_kms", "velocity_kms", "noise_scale")

    def physical(position):
        found = problem.unpack(position)[0]
        fractions = found["sfr_fractions"]
        history = jnp.diff(jnp.log10(fractions)) if "sfh_prior" in settings else fractions[:-1]
        return jnp.concatenate([jnp.stack([found[name] for name in names]), history])

    @jax.jit
    def evaluate(position):
        return (
            physical(position),
            jnp.linalg.slogdet(jax.jacfwd(physical)(position))[1],
            -problem.unpack(position)[1].value,
        )

    offsets = []
    for position in INTERIOR * np.random.default_rng(0).uniform(0.5, 1.5, (4, INTERIOR.size)):
        values, log_jacobian, log_prior = map(np.asarray, evaluate(position))
        mass, _, tau_v, mu, _, velocity, noise = values[:7]
        stated = stats.norm.logpdf([mass, tau_v, velocity], [10, 1, 0], [5, 1, 150]).sum() + stats.lognorm(0.25).logpdf(
            noise
        )
        if "sfh_prior" in settings:
            assert 0.2 < mu < 0.6
            stated += stats.t(2, scale=0.3).logpdf(values[7:]).sum()
        else:
            stated += stats.norm.logpdf(mu, 0.3, 0.3)
            stated += stats.dirichlet(np.full(8, 0.7)).logpdf(np.append(values[7:], 1 - values[7:].sum()))
        offsets.append(log_prior - stated - log_jacobian)
    # The stated priors are truncated, and each is normalised again.
    kept = np.ptp(stats.norm.cdf([0, 5], 1, 1)) * np.ptp(stats.norm.cdf([-4, 4])) * (0.4 + 1.6990) * 490
    kept *= 0.4 if "sfh_prior" in settings else np.ptp(stats.norm.cdf([0, 1], 0.3, 0.3))
    assert np.ptp(offsets) < 1e-6 and offsets[0] == pytest.approx(-np.log(kept), abs=2e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {8: 0.0},
        {8: np.log10(0.4)},
        {0: 1e-4, 8: 0.3978, 9: 1e-3, 10: 0.9999, 11: 10.01},
        {8: -1.6980, 9: 4.9, 10: 1e-4, 11: 499.9},
    ],
    ids=["interior", "solar node", "lower node", "some edges", "the other edges"],
)
def test_gradients_match_finite_differences_and_float32_matches_float64(grid, spectrum, precise, changes):
    position = INTERIOR.copy()
    position[list(changes)] = list(changes.values())
    single = value_and_gradient(setup_of(grid, spectrum).problem, position)
    with jax.enable_x64(True):
        value, gradient = map(np.asarray, value_and_gradient(precise, position))
        steps = np.diag(1e-7 * np.maximum(np.abs(position), 0.05))
        differences = [
            (value_and_gradient(precise, position + h)[0] - value_and_gradient(precise, position - h)[0])
            / (2 * h.sum())
            for h in steps
        ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(single[0], value, rtol=1e-4, atol=0.05)
    # In units of the gradient's own statistical scatter, which is what a sampler can notice.
    sigma = np.maximum(np.abs(gradient), np.array([30] * 9 + [10, 1, 0.3, 0.3, 80]))
    np.testing.assert_allclose(np.asarray(single[1]) / sigma, gradient / sigma, atol=0.01)


value_and_gradient = jax.jit(jax.value_and_grad(lambda problem, position: problem.objective(position).value, argnums=1))


def test_the_flow_has_an_exact_jacobian_and_stays_between_the_bounds(precise, float64):
    random, size = np.random.default_rng(0), INTERIOR.size
    mixing = random.normal(size=(size, size)) / (0.5 * np.abs(INTERIOR))
    flow = laplace_flow(precise.bounds, INTERIOR, mixing.T @ mixing / size + np.diag(INTERIOR**-2.0))
    np.testing.assert_allclose(flow(np.zeros(size))[0], INTERIOR, rtol=1e-9)
    adjustment = Adjustment(*0.1 * random.normal(size=(4, size)), 0.1 * random.normal(size=(3, size, size)))
    flow = type(flow)(**vars(flow) | {"adjustment": adjustment})
    evaluate = jax.jit(jax.vmap(lambda u: (*flow(u), jnp.linalg.slogdet(jax.jacfwd(lambda v: flow(v)[0])(u))[1])))
    position, ours, by_autodiff = evaluate(random.normal(size=(20, size)))
    assert np.all((position > precise.bounds.low[None]) & (position < precise.bounds.high[None]))
    np.testing.assert_allclose(ours, by_autodiff, atol=1e-6)


def test_mopeds_fisher_matrix_equals_the_full_one(precise, float64):
    @jax.jit
    def both(problem, position, nearby):
        term, compression = problem.terms["spectra"], problem.compressed_terms(nearby, moped_at=position)["spectra"]
        (channel,) = term.channels

        def model(x):
            return channel.predict(problem.state(problem.parameters(x))[1])

        def compressed_model(x):
            return compression.channels[0].readings(problem.state(problem.parameters(x))[1]) @ compression.to_directions

        (factor,) = term.factors([model(position)], problem.parameters(position))
        return (
            jax.jacfwd(model)(position)[:, :-1].T * (factor * channel.noise.weight)[None],
            channel.calibration.shapes * (model(position) * channel.noise.weight)[None],
            jax.jacfwd(compressed_model)(position)[:, :-1].T,
            compression.calibration_variance,
        )

    nearby = INTERIOR * np.random.default_rng(0).normal(1, 0.05, (100, INTERIOR.size))
    full, calibration, compressed, variance = map(np.asarray, both(precise, INTERIOR, nearby))
    assert compressed.shape[1] == INTERIOR.size + len(calibration)
    overlap = full @ calibration.T
    marginal = full @ full.T - overlap @ np.linalg.solve(
        np.eye(len(calibration)) + calibration @ calibration.T, overlap.T
    )
    for exact, ours in (
        (full @ full.T, compressed @ compressed.T),
        (marginal, compressed / (1 + variance) @ compressed.T),
    ):
        scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
        np.testing.assert_allclose(ours / scale, exact / scale, atol=2e-3)


def test_the_model_its_gradient_and_the_vectorised_sampler_lower_for_cuda(grid, spectrum):
    problem = setup_of(grid, spectrum).problem
    size = INTERIOR.size
    flow = jax.eval_shape(laplace_flow, problem.bounds, INTERIOR, np.eye(size))
    compression = problem.with_terms(jax.eval_shape(type(problem).compressed_terms, problem, np.zeros((100, size))))
    arguments = (
        Target(compression, flow),
        start_chains(np.zeros((8, size), np.float32)),
        np.zeros(2, np.uint32),
        0.8,
        1.0,
    )
    batch = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((8, *leaf.shape), leaf.dtype), jax.eval_shape(lambda: arguments[1:])
    )
    target = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((8, *leaf.shape), leaf.dtype), arguments[0])
    for traced in (
        value_and_gradient.trace(problem, INTERIOR),
        jax.jit(jax.vmap(advance)).trace(target, *batch),
    ):
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "stablehlo.dot_general" in text and not loose_products(text)
        assert "callback" not in text and "lapack" not in text


solve_bounded = jax.jit(bounded_step)


@given(seed=st.integers(0, 10_000))
def test_the_bounded_step_solves_bounded_least_squares(seed):
    random = np.random.default_rng(seed)
    design, data = random.normal(size=(40, 12)) + 2, 10 * random.normal(size=40)
    least, most = -random.choice([0.0, 0.3, 1e3], 12), random.choice([0.5, 1e3], 12)
    step = np.asarray(solve_bounded(design.T @ design, design.T @ data, least, most))
    np.testing.assert_allclose(step, lsq_linear(design, data, (least, most), method="bvls").x, atol=5e-3)


@pytest.mark.parametrize(("error", "is_rounding"), [(1e-5, True), (0.1, False)])
def test_the_bounded_step_bears_a_curvature_that_rounding_made_indefinite(error, is_rounding):
    design, data = np.random.default_rng(0).normal(size=(40, 12)), np.arange(40.0)
    design[:, 1] = design[:, 0]
    curvature, limit = design.T @ design, np.full(12, 1e3)
    curvature[[0, 1], [1, 0]] *= 1 + error
    step = np.asarray(solve_bounded(curvature, design.T @ data, -limit, limit))
    if is_rounding:
        np.testing.assert_allclose(design @ step, design @ np.linalg.lstsq(design, data)[0], atol=5e-3)
    else:
        assert np.isnan(step).all()


@given(oldest=st.floats(0.1, 14))
def test_bins_are_capped_at_the_age_of_the_universe_and_none_is_lost(oldest):
    edges = capped_edges(np.array(bc.Model(defaults="0.1").age_edges_gyr), oldest)
    assert edges[-1] == oldest and edges[0] == 0
    assert np.all(np.diff(edges) > 0)


def test_the_default_likelihoods_gradient_matches_differences_in_float32_too(grid, spectrum):
    def problem():
        return setup_of(grid, spectrum, defaults="0.2").problem

    position = np.append(np.full(12, 0.08), [0.0, *INTERIOR[9:]])
    single = np.asarray(value_and_gradient(problem(), position)[1])
    with jax.enable_x64(True):
        precise, steps = problem(), np.diag(1e-6 * np.maximum(np.abs(position), 0.05))
        differences = [
            float(value_and_gradient(precise, position + h)[0] - value_and_gradient(precise, position - h)[0])
            / (2 * h.sum())
            for h in steps
        ]
    np.testing.assert_allclose(single, differences, rtol=0.01, atol=0.05)
