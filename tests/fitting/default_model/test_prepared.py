"""A prepared fit inside a user's own NumPyro model or likelihood."""

import pickle

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import stats
from scipy.linalg import solve_triangular

import dsps_bc as bc
from tests import mock_galaxy as truth
from tests.mock_galaxy import assert_same_posterior

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def test_the_numpyro_model_gives_the_same_posterior_in_a_users_mcmc(spectrum, result):
    prepared = bc.prepare(spectrum)
    mcmc = MCMC(NUTS(prepared.numpyro_model), num_warmup=200, num_samples=5000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert_same_posterior(mcmc.get_samples(), result.draws, ["log_mass_stellar", "age_light_gyr", "mu", "sigma_kms"])
    own = prepared.to_result(mcmc)
    assert own.diagnostics["sampler"] == "user" and own.diagnostics["converged"] and own.diagnostics["draws"] == 5000
    assert_same_posterior(own.draws, result.draws)
    assert own.diagnostics["chi2_reduced"] == pytest.approx(result.diagnostics["chi2_reduced"], abs=0.01)
    with pytest.raises(bc.InputError, match="The draws lack other/"):
        prepared.to_result(mcmc.get_samples(), prefix="other")


def test_a_prior_can_be_swapped_in_the_numpyro_model(spectrum, result):
    import numpyro.distributions as dist

    prepared = bc.prepare(spectrum)
    densities = [
        float(jax.jit(lambda p, priors=priors: log_density(prepared.numpyro_model, (priors,), {}, p)[0])(prepared.best))
        for priors in ({}, {"sigma_kms": dist.Uniform(100, 200)})
    ]
    assert densities[1] - densities[0] == pytest.approx(np.log(490 / 100), abs=0.01)
    residual = (prepared.flux - prepared.spectrum(truth.true_parameters())) / prepared.error
    assert residual.std() == pytest.approx(1, abs=0.04)
    with pytest.raises(bc.InputError, match="no parameter sigma"):
        prepared.spectrum(prepared.best | {"sigma": 1.0})


def test_prepare_exposes_all_that_a_users_own_likelihood_needs(spectrum, result):
    """The Gaussian that they make up is the fit's own likelihood, with all its constants."""
    prepared = bc.prepare(spectrum)
    np.testing.assert_array_equal(prepared.mask, result.fitted)
    np.testing.assert_array_equal(prepared.age_edges_gyr, result.history["edges_gyr"])
    calibrated = prepared.calibrated_spectrum(prepared.best)
    np.testing.assert_allclose(calibrated, result.continuum[result.fitted], rtol=1e-4)
    draw = {name: result.parameters[name][0, 0] for name in prepared.best}
    model = np.asarray(prepared.spectrum(draw), dtype=float)
    design = prepared.calibration_basis * model
    scatter = float(prepared.best["noise_scale"])
    covariance = np.diag((scatter * prepared.error) ** 2 + prepared.model_error**2) + design.T @ design
    whitened = solve_triangular(factor := np.linalg.cholesky(covariance), prepared.flux - model, lower=True)
    expected = stats.norm.logpdf(whitened).sum() - np.log(np.diag(factor)).sum()
    expected -= model.size * np.log(draw["noise_scale"] / scatter) ** 2
    assert result.log_likelihood[0, 0] == pytest.approx(expected, abs=1.0)
    with_priors = jax.jit(lambda p: log_density(prepared.sample_parameters, (), {}, p)[0])(draw)
    assert result.log_prior[0, 0] == pytest.approx(float(with_priors), abs=1e-3)


def test_several_galaxies_fit_in_one_numpyro_model_and_survive_a_pickle(spectrum):
    galaxies = {"first": bc.prepare(spectrum), "second": pickle.loads(pickle.dumps(bc.prepare("example:ngc3073")))}

    def model():
        for name, galaxy in galaxies.items():
            with numpyro.handlers.scope(prefix=name):
                galaxy.numpyro_model()

    at_the_modes = {f"{name}/whitened": np.zeros(18) for name in galaxies}
    sites = jax.jit(lambda p: {k: v["value"] for k, v in log_density(model, (), {}, p)[1].items()})(at_the_modes)
    assert sites["first/sigma_kms"] == pytest.approx(160, abs=10) and sites["second/sigma_kms"] < 70
