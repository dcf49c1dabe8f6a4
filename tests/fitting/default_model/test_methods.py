"""Each method of fitting recovers mocks, and agrees with the others."""

import logging
from dataclasses import replace

import jax
import numpy as np
import pytest

import dsps_bc as bc
from dsps_bc.fitting.methods import one_peak
from dsps_bc.fitting.posterior import search
from dsps_bc.samplers import diagnostics, peaks
from tests import mock_galaxy as truth
from tests import released_fits as released
from tests.mock_galaxy import assert_recovers, assert_same_posterior, mock_spectrum

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def test_nuts_recovers_a_mock(grid):
    result = bc.fit(mock_spectrum(grid, snr=150), model=bc.Model(**truth.NEARLY_EXACT))
    sfh = truth.default_history()
    edges, fractions = np.asarray(sfh.edges_gyr), np.asarray(sfh.mass_fractions / sfh.mass_fractions.sum())
    stellar = bc.surviving_mass(grid, sfh, truth.METALLICITY).stellar
    near_v = np.abs(grid.wavelength - 5500) < 50
    light = np.array(
        [
            bc.rest_spectrum(grid, bc.sfh.AgeBins(edges[i : i + 2], [1]), truth.METALLICITY)[near_v].mean()
            for i in range(12)
        ]
    )
    centres = (edges[1:] + edges[:-1]) / 2
    assert_recovers(
        result,
        log_mass_formed=truth.LOG_MASS,
        log_mass_stellar=truth.LOG_MASS + np.log10(stellar),
        age_mass_gyr=fractions @ centres,
        age_light_gyr=np.average(centres, weights=fractions * light),
        sfr_100myr=fractions[:4].sum() * 10**truth.LOG_MASS / 1e8,
        log_z_solar=truth.LOG_Z,
        tau_v_diffuse=truth.TAU_V * truth.MU,
        sigma_kms=truth.SIGMA_KMS,
        redshift=truth.REDSHIFT,
        noise_scale=1.0,
    )
    assert result.draws["log_mass_formed"].std() < 0.15 and result.draws["sigma_kms"].std() < 8
    assert result.diagnostics["chi2_reduced"] == pytest.approx(1, abs=0.08)


def test_the_compressed_posterior_is_the_exact_one(spectrum, result):
    exact = bc.fit(spectrum, exact=True, seed=1)
    assert (result.diagnostics["likelihood"], exact.diagnostics["likelihood"]) == ("compressed", "exact")
    assert_same_posterior(result.draws, exact.draws)


def test_a_poor_compression_is_abandoned_for_the_exact_likelihood(spectrum, monkeypatch):
    monkeypatch.setattr(one_peak, "_GOOD_EFFICIENCY", 1 - 1e-5)
    monkeypatch.setattr(diagnostics, "LEAST_EFFICIENCY", 1 - 1e-5)
    monkeypatch.setattr(diagnostics, "MIN_ESS", 10)  # the test above has let the exact likelihood converge
    monkeypatch.setattr(diagnostics, "MAX_RHAT", 2.0)
    found = bc.fit(spectrum, draws=1).diagnostics
    assert found["likelihood"] == "exact" and found["converged"] and found["discarded_runs"] == 3


def test_a_posterior_cut_in_two_is_put_together_again(spectrum, result, monkeypatch):
    wall, step = np.quantile(result.draws["sigma_kms"], 0.25), result.draws["sigma_kms"].std()

    coordinate = 12 + ["log_z_solar", "tau_v", "mu", "sigma_kms"].index("sigma_kms")

    def on_either_side(bounds, modes, skipped):
        best = peaks.best_and_rival(bounds, modes, skipped)[0]
        moved = np.arange(best.position.size) == coordinate
        above, below = (
            best._replace(position=np.where(moved, np.float32(wall + shift), best.position)) for shift in (step, -step)
        )
        return above, peaks.Rival(below, coordinate, 0.5)

    monkeypatch.setattr(search, "best_and_rival", on_either_side)
    found = bc.fit(spectrum)
    assert found.diagnostics["converged"] and any("two peaks" in text for text in found.warnings)
    assert found.diagnostics["log_evidence"] == pytest.approx(result.diagnostics["log_evidence"], abs=0.15)
    assert np.mean(found.draws["sigma_kms"] < wall) == pytest.approx(0.25, abs=0.04)
    assert_same_posterior(found.draws, result.draws)


def test_map_agrees_with_the_posterior(spectrum, result):
    """The posterior is skewed in mass and dust, so their modes are not their medians. `test_models` has 0.1's."""
    found = bc.fit(spectrum, "map")
    assert found.diagnostics["converged"] and found.diagnostics["rhat_max"] is None
    names = ("log_z_solar", "sigma_kms", "redshift")
    assert_same_posterior(found.draws, result.draws, names, shift=1.0, width=0.35)
    for name in ("log_mass_stellar", "tau_v_diffuse"):
        assert 0.025 < np.mean(result.draws[name] < found.point[name]) < 0.975, name
    assert found.summary()["quantities"]["sigma_kms"]["p50"] == found.point["sigma_kms"]


def test_moped_loses_little(spectrum, result):
    found = bc.fit(spectrum, "moped")
    assert found.diagnostics["converged"] and found.diagnostics["likelihood"] == "moped"
    assert_same_posterior(found.draws, result.draws, shift=0.4)


def test_nnls_recovers_a_mixture_of_its_templates(grid):
    two_bursts = bc.sfh.Sum([bc.sfh.Burst(1.0), bc.sfh.Burst(10.0)], [0.1, 0.9])
    result = bc.fit(mock_spectrum(grid, sfh=two_bursts, metallicity=0.0142, snr=300), "nnls")
    free = {name for name, prior in result.settings["priors"].items() if isinstance(prior, dict)}
    assert free == {"tau_v_diffuse", "sigma_kms", "velocity_kms"} and "log_z_solar" not in result.settings["priors"]
    found = result.summary()
    expected = {
        "log_mass_formed": (10.0, 0.05),
        "age_mass_gyr": (9.1, 1.0),
        "sigma_kms": (160, 2),
        "tau_v_diffuse": (0.48, 0.05),
    }
    for name, (value, tolerance) in expected.items():
        assert found["quantities"][name]["p50"] == pytest.approx(value, abs=tolerance)
        assert (found["quantities"][name]["p16"] is None) == (name != "sigma_kms")
    assert (
        found["quantities"]["mu"]["p50"] is found["quantities"]["tau_v"]["p50"] is None
        and found["diagnostics"]["converged"]
    )


def test_a_second_spectrum_does_not_recompile(result, caplog):
    other = bc.read_spectrum("example:ngc3073")
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        found = bc.fit(other, ebv=0.02)
    assert not [record.message for record in caplog.records if "ompiling" in record.message]
    assert found.diagnostics["converged"]
    assert any("star" in warning for warning in found.warnings)
    assert any("below the instrument's resolution" in warning for warning in found.warnings)
    assert found.lines["balmer_decrement"] > 2.86


def test_the_seed_sets_every_random_number(spectrum, result):
    np.testing.assert_array_equal(bc.fit(spectrum).draws["tau_v"], result.draws["tau_v"])
    assert bc.fit(spectrum, seed=1).draws["tau_v"][0, 0] != result.draws["tau_v"][0, 0]


@pytest.mark.parametrize("method", ["nuts", "nnls"])
def test_outliers_and_masked_pixels_change_nothing(spectrum, method):
    flux, ivar = spectrum.flux.copy(), spectrum.ivar.copy()
    spikes, clean = np.arange(300, 3500, 160), bc.fit(spectrum, method)
    error = np.hypot(ivar**-0.5, 0.0 if clean.model_error is None else np.nan_to_num(clean.model_error))
    flux[spikes] += np.geomspace(10, 1e4, spikes.size) * error[spikes]
    flux[1000:1010], ivar[1020:1030], flux[1020:1030] = np.nan, 0, 1e30
    found = bc.fit(replace(spectrum, flux=flux, ivar=ivar), method)
    assert not found.fitted[spikes].any() and found.fitted.sum() > 0.96 * clean.fitted.sum()
    for name, tolerance in (("log_mass_stellar", 0.04), ("sigma_kms", 2.0)):
        assert found.summary()["quantities"][name]["p50"] == pytest.approx(
            clean.summary()["quantities"][name]["p50"], abs=tolerance
        )


def test_the_balmer_lines_can_constrain_the_young_stars(grid, monkeypatch):
    law = bc.dust.CharlotFall(truth.TAU_V, truth.MU)
    forming = bc.sfh.AgeBins([0, 0.1, 10], [0.03, 0.97])
    light = bc.rest_spectrum(truth.as_fitted(grid), forming, truth.METALLICITY, law, [bc.Gas(log_z_gas=-0.2)])
    monkeypatch.setattr(truth, "luminosity", lambda *_: light)
    spectrum = mock_spectrum(grid)
    free, tied = (bc.fit(spectrum, "map", model=bc.Model(balmer_lines=each)) for each in (False, True))
    assert_recovers(tied, tau_v=truth.TAU_V)
    assert tied.draws["tau_v"].std() < 0.6 * free.draws["tau_v"].std()
    summary = tied.summary()
    assert summary["emission_lines"]["bpt_class"] in ("star-forming", "composite")
    distance_cm = tied.settings["distance_mpc"] * 3.0857e24
    predicted = tied.galaxy.lines()["Halpha"] * 3.826e33 / (4 * np.pi * distance_cm**2) / 1e-17
    assert predicted == pytest.approx(summary["emission_lines"]["lines"]["Halpha"]["flux"], rel=0.2)
    assert summary["quantities"]["sfr_halpha"]["p50"] > 0 and summary["quantities"]["balmer_decrement"]["p50"] > 3.3


@pytest.mark.parametrize("name", ["old galaxy", "young galaxy"])
def test_the_densities_and_the_posterior_are_those_of_release_0_2(name):
    shape, constant, prior = released.density_changes(bc.prepare(**released.arguments(name)), name)
    assert shape < 0.02 and prior < 0.02 and constant < 0.1
    shifts, widths = released.posterior_changes(bc.fit(**released.arguments(name), draws=4800), name)
    assert max(shifts.values()) < 0.15 and max(widths.values()) < 0.15
