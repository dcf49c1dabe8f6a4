"""What a fit reports: its masses, Mg/Fe and evidence, its files and figure, and its best galaxy."""

import json
from dataclasses import replace

import numpy as np
import pytest

import dsps_bc as bc
from tests import mock_galaxy as truth
from tests.mock_galaxy import CONTRACT, assert_recovers, assert_same_posterior, mock_spectrum

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def test_the_milky_ways_dust_and_the_distance_are_taken_out(grid):
    dusty = mock_spectrum(grid, ebv=0.3, seed=2, snr=60)
    found = bc.fit(
        dusty,
        model=bc.Model(**truth.NEARLY_EXACT),
        ebv=0.3,
        distance_mpc=10 * float(bc.Cosmology().luminosity_distance_mpc(truth.REDSHIFT)),
    )
    assert_recovers(found, log_mass_formed=truth.LOG_MASS + 2, tau_v_diffuse=truth.TAU_V * truth.MU)
    assert np.nanmedian(found.continuum / dusty.flux) == pytest.approx(1, abs=0.01)


def test_no_mass_is_given_without_a_distance_or_a_flux_scale(spectrum):
    at_rest = replace(spectrum, wavelength=spectrum.wavelength / (1 + truth.REDSHIFT), redshift=0.0)
    for found, cause in (
        (bc.fit(at_rest), "no distance"),
        (bc.fit(replace(spectrum, flux_calibrated=False), "nnls"), "not calibrated"),
    ):
        quantities = found.summary()["quantities"]
        assert [quantities[name]["p50"] for name in ("log_mass_formed", "log_mass_stellar", "sfr_100myr")] == [None] * 3
        assert quantities["age_light_gyr"]["p50"] > 0 and "log_mass_formed" not in found.parameters
        assert any(cause in warning for warning in found.warnings)


def test_the_command_prints_the_contracts_json_and_keeps_earlier_files(result, cli, tmp_path):
    status, out, _ = cli("fit", "example:ngc3522", "--json", "--corner", "--out", tmp_path)
    summary = json.loads(out)
    assert status == 0 and summary["method"] == "nuts" and summary["warnings"] == []
    assert all(v["p16"] < v["p50"] < v["p84"] for v in map(summary["quantities"].get, CONTRACT))
    found = summary["diagnostics"]
    assert found["converged"] and found["rhat_max"] < 1.01 and found["ess_min"] >= 400 and found["divergences"] < 16
    assert bc.load_result(tmp_path / "ngc3522_nuts.h5").summary() == summary
    assert "log_mass_stellar" in cli("fit", "example:ngc3522", "--out", tmp_path)[1]
    assert {path.name for path in tmp_path.iterdir()} == {
        "ngc3522_nuts.h5", "ngc3522_nuts.png", "ngc3522_nuts_corner.png", "ngc3522-2_nuts.h5", "ngc3522-2_nuts.png",
    }  # fmt: skip


def test_a_catalogue_row_is_the_single_fit_whatever_the_order(result, tmp_path):
    names = ["example:ngc3522", "example:ngc3073"]
    forward, backward = (
        bc.fit_catalog(order, tmp_path / order[0][8:], progress=False) for order in (names, names[::-1])
    )
    np.testing.assert_array_equal(forward["tau_v_p84"], backward["tau_v_p84"][::-1])
    assert forward["tau_v_p84"][0] == bc.fit(names[0]).summary()["quantities"]["tau_v"]["p84"]


def test_the_best_galaxy_is_the_fitted_spectrum_and_survives_a_file(grid, spectrum, result, tmp_path):
    result.save(tmp_path / "fit.h5")
    instrument = bc.Instrument(grid, spectrum.wavelength, spectrum.resolution_kms)
    for each in (result, bc.load_result(tmp_path / "fit.h5"), bc.fit(spectrum, "nnls")):
        galaxy = each.galaxy
        of_lines = bc.Kinematics(0.0, galaxy.kinematics.velocity_kms)
        where = {"redshift": galaxy.redshift, "kinematics": of_lines, "distance_mpc": galaxy.distance_mpc}
        lines = bc.observed_spectrum(instrument, galaxy.components()["lines"], log_mass_formed=0.0, **where)
        flux = np.asarray(galaxy.spectrum(spectrum.wavelength, spectrum.resolution_kms) - lines) * each.polynomial
        np.testing.assert_allclose(flux[each.fitted], each.continuum[each.fitted], rtol=1e-4)
    galaxy, band = result.galaxy, bc.load_filter("twomass_Ks")
    light = galaxy.luminosity() * bc.load_correction()._photometric.factor(np.asarray(grid.wavelength))
    expected = bc.apparent_magnitude(grid.wavelength, light, band, redshift=truth.REDSHIFT)
    assert float(galaxy.magnitudes(band)) == pytest.approx(float(expected), abs=1e-4)


def test_milky_way_dust_comes_from_the_map_unless_it_is_given():
    found = {ebv: bc.fit("example:ngc3522", "nnls", ebv=ebv) for ebv in (None, 0.0, 0.1)}
    assert [each.settings["ebv"] for each in found.values()] == pytest.approx([0.02, 0, 0.1], abs=0.002)
    for each, words in zip(found.values(), ("Schlegel", "given as 0", "0.1 was removed, as given"), strict=True):
        assert any(words in note for note in each.notes)
    assert bc.fit("example:ngc3522", "nnls", model="0.1").settings["ebv"] == 0


def test_a_total_magnitude_gives_a_total_mass(spectrum, result):
    band = bc.load_filter("sdss_r0")
    found = bc.fit(spectrum, total_magnitude=(band, float(result.galaxy.magnitudes(band)) - 2.5, 0.1))
    added = found.draws["log_mass_stellar_total"] - found.draws["log_mass_stellar"]
    assert (added.mean(), added.std()) == pytest.approx((1.0, 0.04), abs=0.03) and added.std() > 0.03
    assert "log_mass_stellar_total" not in result.draws


def test_the_figure_shows_the_models_error_and_the_metallicities(result):
    figure = bc.plot_fit(result)
    assert "model error" in figure.axes[0].get_legend_handles_labels()[1]
    assert figure.axes[-1].get_title() == "Metallicities"
    mean = result.history["metallicity_fractions"] @ np.log10(result.history["metallicity"] / 0.02)
    assert mean.mean() == pytest.approx(result.draws["log_z_solar"].mean(), abs=0.02)


def test_fits_of_other_pixels_are_not_compared_until_they_share_them(spectrum, result):
    other = bc.fit(bc.SpectrumData(spectrum, mask=[(5000, 5100)]))
    assert not other.fitted[(spectrum.wavelength > 5000) & (spectrum.wavelength < 5100)].any()
    with pytest.raises(bc.InputError, match="different pixels"):
        bc.compare(result, other)
    with pytest.raises(bc.InputError, match="no evidence"):
        bc.compare(result, bc.fit(spectrum, "nnls"))
    # Within the posterior, a prior that is seven times narrower is seven times higher.
    narrow = bc.Model(priors={"sigma_kms": bc.priors.Uniform(125, 195)})
    table = bc.compare(
        {"wide": result, "narrow": bc.fit(bc.SpectrumData(spectrum, pixels=result.fitted), model=narrow)}
    )
    assert (
        table["log_bayes_factor"][0] == pytest.approx(-np.log(7), abs=0.2) and table["log_evidence_error"].max() < 0.1
    )


def test_mg_fe_follows_its_pattern_in_a_mock_and_map_agrees(grid):
    correction = bc.load_correction()
    corrected, pattern = correction.apply(grid), correction.patterns(grid.wavelength)["magnesium"]
    old = {
        "sfh": bc.sfh.Exponential(11.0, 1.0),
        "metallicity": bc.MetallicityDistribution(0.0),
        "snr": 60,
        "seed": None,
    }
    enhanced = replace(corrected, flux=corrected.flux * (1 + pattern)[None, None])
    first, second = (bc.fit(mock_spectrum(each, **old)) for each in (corrected, enhanced))
    step = float(correction._spectral.magnesium_step)
    assert np.median(second.draws["mg_fe"]) - np.median(first.draws["mg_fe"]) == pytest.approx(step, rel=0.2)
    assert abs(np.median(second.draws["log_z_solar"])) < 0.05 and 0.005 < first.draws["mg_fe"].std() < 0.05
    assert "correction_not_seen" not in first.warning_codes
    mode = bc.fit(first.spectrum, "map")
    assert_same_posterior(mode.draws, first.draws, ["mg_fe"], shift=0.7, width=0.3)


def test_mg_fe_is_given_for_an_old_galaxy_and_not_for_a_young_one(tmp_path):
    old, young = (bc.fit(f"example:{name}") for name in ("ngc3522", "ngc3073"))
    assert 0.0 < np.median(old.draws["mg_fe"]) < 0.25 and "mg_fe" not in young.draws
    assert not {"correction_not_seen", "single_burst_fits"} & {*old.warning_codes, *young.warning_codes}
    old.save(tmp_path / "old.h5")
    loaded = bc.load_result(tmp_path / "old.h5")
    assert loaded.settings["correction"]["checksum"] == bc.load_correction().checksum
    labels = [
        text for axes in bc.plot_fit(loaded, correction=True).axes for text in axes.get_legend_handles_labels()[1]
    ]
    assert "correction to the SSPs" in labels
