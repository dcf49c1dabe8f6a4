"""A doubtful fit says why it is doubtful, and a good one does not."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import dsps_bc as bc
from dsps_bc.fitting.methods import one_peak
from dsps_bc.samplers import diagnostics
from tests import mock_galaxy as truth
from tests.mock_galaxy import mock_spectrum

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


@pytest.mark.parametrize(
    ("change", "settings", "warning"),
    [
        (
            lambda s: s,
            {"priors": {"sigma_kms": bc.priors.Uniform(10, 120)}},
            "sigma_kms is piled at the edge of its prior, 120",
        ),
        (lambda s: replace(s, ivar=4 * s.ivar), {}, "reduced chi-square is"),
        (lambda s: replace(s, ivar=s.ivar * (np.abs(s.wavelength - 5500) < 200)), {}, "Little overlap"),
        (
            lambda s: replace(
                s, flux=s.flux + np.resize([1, -1], s.flux.size) * 30 / np.sqrt(s.ivar), ivar=s.ivar / 900
            ),
            {},
            "repeats the prior",
        ),
    ],
    ids=["edge", "chi-square", "overlap", "prior"],
)
def test_a_doubtful_fit_gets_a_warning(spectrum, result, change, settings, warning):
    assert not any(warning in text for text in result.warnings)
    found = bc.fit(change(spectrum), model=bc.Model(**settings)).summary()
    assert any(warning in text for text in found["warnings"]) and len(found["warning_codes"]) == len(found["warnings"])
    assert "other" not in found["warning_codes"]


def test_a_fit_that_does_not_converge_says_so_everywhere(spectrum, monkeypatch, cli, tmp_path):
    monkeypatch.setattr(diagnostics, "MIN_ESS", 10**6)
    monkeypatch.setattr(one_peak, "_MOST_BLOCKS", 2)
    with pytest.warns(bc.ResultWarning, match="NOT CONVERGED"):
        found = bc.fit(spectrum)
    assert found.summary()["diagnostics"]["converged"] is False
    assert "NOT CONVERGED" in bc.plot_fit(found).get_suptitle()
    assert "NOT CONVERGED" in cli("fit", "example:ngc3522", "--out", tmp_path)[2].splitlines()[-1]
    (row,) = bc.fit_catalog("example:ngc3522", tmp_path / "run", progress=False)
    assert (row["status"], row["effort"]) == ("unconverged", 3) and "NOT CONVERGED" in row["message"]


def test_reference_stars_and_quasars_are_fitted_with_a_warning(reference_data):
    for path in sorted((reference_data / "spectra" / "not_galaxies").glob("*.fits")):
        spectrum = bc.read_spectrum(path)
        assert spectrum.warnings and set(spectrum.warnings) <= set(bc.fit(spectrum, "nnls").warnings)


def test_nnls_says_which_settings_it_ignored(spectrum):
    found = bc.fit(
        spectrum, "nnls", model=bc.Model(priors={"log_z_solar": 0.0, "sigma_kms": bc.priors.Uniform(50, 300)})
    )
    (warning,) = (text for text in found.warnings if text.code == "settings_ignored")
    assert "log_z_solar" in warning and "sigma_kms" not in warning and "log_z_solar" not in found.settings["priors"]


def test_stars_hidden_behind_young_ones_get_a_warning(grid, result):
    found = bc.fit(mock_spectrum(grid, sfh=bc.sfh.Burst(0.01)))
    (warning,) = (text for text in found.warnings if text.code == "set_by_prior")
    assert all(word in warning for word in ("prior", "log_mass_formed", "log_mass_stellar", "age_mass_gyr"))
    assert "set_by_prior" not in result.warning_codes


def test_an_old_population_is_allowed_to_be_old(grid):
    found = bc.fit(mock_spectrum(grid, sfh=bc.sfh.Burst(12.5), snr=100))
    for name in ("age_light_gyr", "age_mass_gyr"):
        assert abs(np.median(found.draws[name]) - 12.5) < 3 * found.draws[name].std() < 4
    assert not found.warnings and any("upper limit" in note for note in found.notes)


@pytest.mark.parametrize("code", ["broad_lines", "power_law"])
def test_a_nucleus_gets_a_warning(grid, result, code):
    host = mock_spectrum(grid, sfh=bc.sfh.Burst(10.0), snr=60)
    rest, level = host.wavelength / (1 + truth.REDSHIFT), np.median(host.flux)
    added = {"broad_lines": 0.4 * np.exp(-(((rest - 6564.6) / 40) ** 2) / 2), "power_law": (rest / 5500) ** -1.5}[code]
    found = bc.fit(replace(host, flux=host.flux + level * added))
    assert code in found.warning_codes and any("broad" in text for text in found.warnings)
    assert not any("broad " in text for text in result.warnings)


def test_lines_that_outgrow_their_masks_get_a_warning_whose_remedy_works(spectrum, result):
    rest = spectrum.wavelength / (1 + truth.REDSHIFT)
    peaks = {6564.6: 6.0, 4862.7: 2.5, 4341.7: 1.2, 4102.9: 0.7}
    lines = sum(peak * np.exp(-(((rest / centre - 1) * 3e5 / 230) ** 2) / 2) for centre, peak in peaks.items())
    glowing = replace(spectrum, flux=spectrum.flux + np.median(spectrum.flux) * lines)
    (warning,) = (text for text in bc.fit(glowing).warnings if text.code == "lines_beyond_masks")
    width = float(warning.split("mask_emission_kms = ")[1].split()[0])
    wider = bc.fit(glowing, model=bc.Model(mask_emission_kms=width))
    assert "lines_beyond_masks" not in (*wider.warning_codes, *result.warning_codes)
    assert (
        abs(wider.draws["log_z_solar"].mean() - result.draws["log_z_solar"].mean()) < wider.draws["log_z_solar"].std()
    )


@pytest.mark.parametrize("method", ["nuts", "nnls"])
def test_a_wrong_redshift_is_named_with_the_right_one(spectrum, result, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bc.ResultWarning)
        found = bc.fit(replace(spectrum, redshift=truth.REDSHIFT + 0.005), method)
    (warning,) = (text for text in found.warnings if text.code == "redshift_mismatch")
    assert "0.050" in warning and "redshift_mismatch" not in result.warning_codes


def test_nnls_flags_a_velocity_and_a_metallicity_at_their_bounds(grid):
    model = bc.Model(priors={"velocity_kms": bc.priors.Uniform(50, 600)})
    found = bc.fit(mock_spectrum(grid, sfh=bc.sfh.Burst(10.0), metallicity=0.0004, snr=100), "nnls", model=model)
    assert {"velocity_at_prior_edge", "at_prior_edge"} <= set(found.warning_codes)


def test_a_mock_from_the_plain_grid_is_recognised(grid):
    assert "correction_not_seen" in bc.fit(mock_spectrum(grid, corrected=False), "map").warning_codes


def test_a_burst_that_the_prior_makes_too_old_is_warned_of(grid):
    burst = mock_spectrum(grid, sfh=bc.sfh.Burst(3.0), metallicity=0.02, dust=bc.dust.CharlotFall(0.3), snr=30)
    (warning,) = (each for each in bc.fit(burst).warnings if each.code == "single_burst_fits")
    assert float(warning.split()[4]) == pytest.approx(3, rel=0.3)
