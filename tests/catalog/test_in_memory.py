"""Runs of galaxies that are handed over as objects, and the draws that runs keep."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import dsps_bc as bc
from dsps_bc.catalog.export import export_catalog
from dsps_bc.io.packed_draws import PackedDraws, pack_draws

SAMPLES = Path(__file__).parent.parent / "samples"


def bands(level, name="photometry"):
    return bc.Photometry([bc.load_filter("sdss_r0")], [level], [1.0], redshift=0.1, name=name)


def run(inputs, out, **options):
    return bc.fit_catalog(inputs, out, progress=False, **options).copy()


def test_a_generator_is_taken_a_few_at_a_time_and_a_stopped_one_resumes(stubbed, tmp_path):
    def galaxies(stop=None):
        for number in range(30):
            assert stop is None or number < len(stubbed) + 4
            if number == stop:
                raise KeyboardInterrupt
            yield bands(number + 1.0)

    with pytest.raises(KeyboardInterrupt):
        run(galaxies(stop=20), tmp_path, workers=1, batch_size=1)
    kept = len(export_catalog(tmp_path))
    stubbed.clear()
    table = run(galaxies(), tmp_path)
    assert 15 < kept == 30 - len(stubbed) and list(table["level_p50"]) == list(range(1, 31))
    assert table["name"][3] == "galaxy_4"


def test_a_galaxy_is_fitted_again_only_if_what_the_fit_reads_has_changed(stubbed, tmp_path):
    def measured(value):
        return lambda galaxy: value

    def inputs(flux=2.0, value=1.0, size=3, ebv=None):
        second = bc.GalaxyData([bands(5.0), measured(value)], name="b", columns={"size": size, "kind": "disc"}, ebv=ebv)
        return [bands(flux, "a"), second, bands(flux, "a")]

    assert list(run(inputs(), tmp_path)["name"]) == ["a", "b", "a"] and len(stubbed) == 3
    assert run(inputs(size=4), tmp_path)["size"][1] == 4 and len(stubbed) == 3
    for change, fits in (({"value": 2.0}, 1), ({"ebv": 0.1}, 1), ({"flux": 3.0}, 2)):
        stubbed.clear()
        assert len(run(inputs(**change), tmp_path)) == 3 and len(stubbed) == fits
    latest, *earlier = run(bands(9.0, "c"), tmp_path)["name"]
    assert latest == "c" and sorted(earlier) == ["a", "b"]


def test_a_cluster_takes_galaxies_from_memory(stubbed, scheduler, tmp_path):
    table = run((bands(number + 1.0) for number in range(8)), tmp_path, scheduler=scheduler)
    assert list(table["level_p50"]) == list(range(1, 9))


def test_a_galaxy_that_cannot_be_fitted_fails_alone_and_wrong_inputs_are_refused(stubbed, tmp_path):
    table = run([replace(bands(1.0), redshift=None), bands(2.0)], tmp_path)
    assert list(table["status"]) == ["failed", "ok"] and "redshift" in table["message"][0]
    with pytest.raises(bc.InputError, match="Input 2 of the run: Expected a Spectrum"):
        run([bands(1.0), 7], tmp_path)
    with pytest.raises(bc.InputError, match="snr is an option for reading files"):
        run([bands(1.0)], tmp_path, reading={"snr": 10})
    with pytest.raises(bc.InputError, match="hold one number or text"):
        bc.GalaxyData(bands(1.0), columns={"sizes": [1, 2]})


@given(arrays(float, (20, 3), elements=st.floats(-1e6, 1e6, width=32)))
def test_packed_draws_come_back_to_a_part_in_60000_of_their_range(values):
    positive = np.exp(values[:, 0] / 1e5)
    found = PackedDraws(pack_draws({"rows": values, "positive": positive}, {"a": 1}))
    assert found.facts == {"a": 1} and np.allclose(found["positive"], positive, rtol=2e-4, atol=0)
    signed = (values <= 0).any(axis=0)
    assert np.all(abs(found["rows"] - values)[:, signed] <= np.ptp(values, axis=0)[signed] / 6e4 + 1e-9)


def test_the_run_file_of_version_3_still_opens_with_its_draws(tmp_path):
    shutil.copy(SAMPLES / "rows_v3.sqlite", tmp_path / "rows.sqlite")
    table, draws = export_catalog(tmp_path), bc.read_draws(tmp_path)
    assert list(draws["name"]) == list(table["name"]) and np.isnan(draws["sigma_kms"][1]).all()
    assert np.median(draws["sigma_kms"][0]) == pytest.approx(table["sigma_kms_p50"][0], abs=0.5)
    assert json.loads(table.meta["SETTINGS"])["method"] == "nuts"
    assert bc.read_draws(tmp_path, "example:ngc3522", quantities=["sfh"]).keys() == {"sfh", "sfh_edges_gyr"}
    with pytest.raises(bc.InputError, match="whose status is failed"):
        bc.read_draws(tmp_path, 1)
    with pytest.raises(bc.InputError, match="Did you mean sigma_kms"):
        bc.read_draws(tmp_path, quantities=["sigma_km"])


def test_the_overview_shows_errors_and_flags_and_names_the_light_that_a_mass_is_of(tmp_path):
    shutil.copy(SAMPLES / "rows_v3.sqlite", tmp_path / "rows.sqlite")
    table = export_catalog(tmp_path).copy()
    table["flags"][0] = "odd"
    table.remove_columns([name for name in table.colnames if "_total_" in name])
    axes = bc.plot_catalog(table).axes[0]
    assert "fibre" in axes.get_xlabel() and "flagged (1)" in axes.get_legend_handles_labels()[1]
    ends = [segment[:, 1] for each in axes.collections for segment in getattr(each, "get_segments", list)()]
    assert any(np.allclose(each, [table[f"age_light_gyr_p{p}"][0] for p in (16, 84)]) for each in ends)
    table["log_mass_stellar_total_p50"] = table["log_mass_stellar_p50"] + 0.5
    assert "total" in bc.plot_catalog(table).axes[0].get_xlabel()
