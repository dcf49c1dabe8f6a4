"""A stored run keeps its settings and its physics, and its rows can always be exported.

The samples `rows_v1_stopped.sqlite` (release 0.1) and `rows_v2_stopped.sqlite` are the run of `repeat_stopped`,
interrupted after its second input.
"""

import json
import shutil
import sqlite3
import zlib
from contextlib import closing
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import dsps_bc as bc
from dsps_bc.catalog import work
from dsps_bc.catalog.export import export_catalog
from dsps_bc.catalog.rows import result_row
from dsps_bc.catalog.settings import READING_IF_ABSENT
from dsps_bc.errors import CodedWarning
from dsps_bc.fitting.revision import CHANGES, PHYSICS_REVISION
from dsps_bc.io.catalog_store import open_store
from dsps_bc.io.spectra.options import Options

SAMPLES = Path(__file__).parent.parent / "samples"
ONE, TWO = "example:ngc3522", "example:ngc3073"
STOPPED = [TWO, "example:absent", ONE]


def run(inputs, out, **options):
    return bc.fit_catalog(inputs, out, "nnls", progress=False, **options).copy()


def repeat_stopped(inputs, out, **changes):
    model = bc.Model(priors={"h3": bc.priors.Uniform(-0.2, 0.2)})
    options = {"ebv": 0.02, "seed": 3, "model": model, "reading": {"mask": [(7590, 7700)]}} | changes
    return bc.fit_catalog(inputs, out, "map", progress=False, **options).copy()


def from_sample(name, folder):
    return Path(shutil.copy(SAMPLES / f"{name}.sqlite", folder / "rows.sqlite"))


def stored(folder):
    """The settings and the rows, read without the package. The samples' keys sort as their inputs do."""
    with closing(sqlite3.connect(folder / "rows.sqlite")) as connection:
        rows = [json.loads(zlib.decompress(row)) for (row,) in connection.execute("SELECT row FROM rows ORDER BY key")]
        return json.loads(connection.execute("SELECT settings FROM run").fetchone()[0]), rows


def restate(folder, change):
    """Change the stored settings in place, as if another release had written them."""
    found, _ = stored(folder)
    change(found)
    with closing(sqlite3.connect(folder / "rows.sqlite")) as connection, connection:
        connection.execute("UPDATE run SET settings = ?", (json.dumps(found),))


def assert_holds(folder, rows):
    with fits.open(folder / "catalog.fits", memmap=False) as hdus:
        hdus.verify("exception")
        for written, row in zip(hdus[1].data, rows, strict=True):
            for name, value in row.items():
                np.testing.assert_equal(written[name], np.nan if value is None else value, err_msg=name)


def test_every_revision_says_what_it_changed_and_every_reading_option_has_its_earlier_value():
    assert list(CHANGES) == list(range(1, PHYSICS_REVISION + 1))
    assert {item.name for item in fields(Options)} <= READING_IF_ABSENT.keys()


@pytest.mark.parametrize("version", [1, 2])
def test_a_stopped_run_exports_whole_under_its_own_settings(version, tmp_path, cli):
    store = from_sample(f"rows_v{version}_stopped", tmp_path)
    before, (old, rows) = store.read_bytes(), stored(tmp_path)
    status, out, _ = cli("fit-catalog", "--export", "--out", tmp_path, "--json")
    assert status == 0 and (json.loads(out)["ok"], json.loads(out)["failed"]) == (1, 1)
    assert_holds(tmp_path, rows)
    table = export_catalog(tmp_path)
    assert list(table["name"]) == STOPPED[:2] and table["flags"][1] == "failed" and "h3_p50" in table.colnames
    assert table["flags"][0] not in ("", "failed")
    assert [table.meta[key] for key in ("PHYSREV", "METHOD", "SEED", "GRIDSUM")] == [version, "map", 3, old["grid"]]
    stated = json.loads(table.meta["SETTINGS"])
    assert stated["ebv"] == 0.02 and stated["reading"]["mask"] == [[7590, 7700]]
    assert stated["model"]["age_edges_gyr"] == old["model"]["age_edges_gyr"]
    assert store.read_bytes() == before


def test_a_stopped_run_of_other_physics_is_exported_and_refused(tmp_path):
    store = from_sample("rows_v1_stopped", tmp_path)
    before = store.read_bytes()
    with pytest.raises(bc.InputError, match=r"revision 1 .*log Z.*1 still to fit.*another folder.*dsps_bc 0\.1"):
        repeat_stopped(STOPPED, tmp_path)
    assert_holds(tmp_path, stored(tmp_path)[1])
    assert store.read_bytes() == before


def test_a_stopped_run_of_a_later_revision_is_refused(tmp_path):
    from_sample("rows_v2_stopped", tmp_path)
    restate(tmp_path, lambda found: found.update(physics_revision=PHYSICS_REVISION + 1))
    with pytest.raises(bc.InputError, match=f"revision {PHYSICS_REVISION + 1} "):
        repeat_stopped(STOPPED, tmp_path)


def test_a_finished_command_of_release_0_1_returns_its_table(tmp_path, grid, cli):
    store = from_sample("rows_v1", tmp_path)
    before, old = store.read_bytes(), Table.read(SAMPLES / "catalog_v1.fits")
    for options in ({}, {"model": bc.Model()}, {"grid": grid}, {"ebv": None}, {"ebv": 0}):
        table = run(ONE, tmp_path, **options)
        for name in old.colnames:
            assert table[name].tolist() == old[name].tolist() or old[name].mask[0], name
        assert table["sigma_kms_p50"][0] == old["sigma_kms_p50"][0]
        assert (table.meta["PHYSREV"], table.meta["GRID"]) == (1, old.meta["GRID"])
    status, _, error = cli("fit-catalog", ONE, "--method", "nnls", "--out", tmp_path)
    assert status == 0 and "revision 1" in error
    assert export_catalog(tmp_path).meta["GRID"] == old.meta["GRID"] and store.read_bytes() == before


def test_a_finished_run_of_release_0_1_still_refuses_what_the_user_changed(tmp_path):
    from_sample("rows_v1_stopped", tmp_path)
    assert list(repeat_stopped(STOPPED[:2], tmp_path)["status"]) == ["ok", "failed"]
    changes = {
        "seed": {"seed": 0},
        "ebv": {"ebv": 0.0},
        "model.priors.h3": {"model": bc.Model()},
        "reading.ignore_flags": {"reading": {"mask": [(7590, 7700)], "ignore_flags": True}},
    }
    for name, options in changes.items():
        with pytest.raises(bc.InputError, match=f"another {name}"):
            repeat_stopped(STOPPED[:2], tmp_path, **options)


def test_a_default_that_has_changed_stops_only_a_run_that_would_mix_two_models(tmp_path):
    run(ONE, tmp_path, model=bc.Model(dust="none"))
    restate(tmp_path, lambda found: [found[name].update(clip_sigma=7.0) for name in ("model", "default_model")])
    table = run(ONE, tmp_path, model=bc.Model(dust="none"))
    assert json.loads(table.meta["SETTINGS"])["model"]["clip_sigma"] == 7.0
    for inputs, model in ((ONE, bc.Model(dust="none", clip_sigma=6.0)), ([ONE, TWO], bc.Model(dust="none"))):
        with pytest.raises(bc.InputError, match=r"another model\.clip_sigma"):
            run(inputs, tmp_path, model=model)


def test_a_run_resumes_with_its_own_model_and_reddening(tmp_path, capsys):
    model = bc.Model(clip_sigma=2.5)
    run(ONE, tmp_path, model=model, ebv=0.1)
    table = run([TWO, ONE], tmp_path, ebv=None, batch_size=1)
    assert "its own ebv, model.clip_sigma" in capsys.readouterr().err
    alone = bc.fit(TWO, "nnls", model=model, ebv=0.1)
    assert (
        table["log_mass_formed_p50"][0] == alone.point["log_mass_formed"] and table.meta["PHYSREV"] == PHYSICS_REVISION
    )
    assert table["pixels"][0] == alone.diagnostics["pixels"] < bc.fit(TWO, "nnls", ebv=0.1).diagnostics["pixels"]
    assert list(export_catalog(tmp_path)["name"]) == [TWO, ONE]


def test_no_reddening_given_is_not_a_reddening_of_zero(tmp_path):
    assert run(ONE, tmp_path, ebv=None)["status"][0] == "ok" and stored(tmp_path)[0]["ebv"] is None
    with pytest.raises(bc.InputError, match="another ebv"):
        run([ONE, TWO], tmp_path, ebv=0.0)


def test_a_model_that_cannot_be_rebuilt_is_needed_only_to_fit(tmp_path):
    run(ONE, tmp_path)
    restate(tmp_path, lambda found: found["model"].update(sfh="Rising"))
    assert len(run(ONE, tmp_path)) == len(export_catalog(tmp_path)) == 1
    with pytest.raises(bc.InputError, match="Pass the same model again"):
        run([ONE, TWO], tmp_path)


def test_a_setting_that_only_one_side_has_is_not_ignored(tmp_path):
    run(ONE, tmp_path)
    restate(tmp_path, lambda found: found.pop("exact") or found.update(added_later=1))
    with pytest.raises(bc.InputError, match="another added_later, exact"):
        run([ONE, TWO], tmp_path)


def test_reading_options_are_compared_by_their_effect(tmp_path):
    run(ONE, tmp_path, reading={"mask": np.array([[7590, 7700], [5570, 5590]])})
    same = {"mask": [(5570.0, 5590.0), (7590.0, 7700.0)], "ignore_flags": False, "snr": None, "columns": {}}
    assert len(run([ONE, TWO], tmp_path, reading=same)) == 2


def test_flags_are_the_codes_of_the_warnings():
    warnings = (
        CodedWarning("first", "One."),
        "A user's own.",
        CodedWarning("first", "Again."),
        CodedWarning("second", "Two."),
    )
    result = bc.fit(ONE, "nnls")
    assert result_row(replace(result, warnings=warnings))["flags"] == "first other second"
    assert result_row(replace(result, warnings=()))["flags"] == ""


@settings(max_examples=15, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(text=st.text("a '\"&/\\é=", max_size=200), number=st.floats(allow_nan=False))
def test_export_keeps_whatever_the_rows_and_settings_hold(tmp_path_factory, text, number):
    folder = tmp_path_factory.mktemp("run")
    from_sample("rows_v2_stopped", folder)
    restate(folder, lambda found: found["reading"].update(hdu=text))
    own = {"power_p16": None, "power_p50": number, "log_aperture_p50": 0.5, "verdict": "sound", "rare": 3}
    with open_store(folder / "rows.sqlite") as store:
        store.add("later", TWO, "", {"status": "ok", "message": "", "flags": ""} | own)
    table = export_catalog(folder)
    assert_holds(folder, stored(folder)[1])
    assert json.loads(table.meta["SETTINGS"])["reading"]["hdu"] == text


def test_a_run_that_finished_nothing_exports_an_empty_table(tmp_path, cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(work, "fit_steps", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(ONE, tmp_path)
    assert cli("fit-catalog", "--export", "--out", tmp_path)[0] == 0
    assert len(table := Table.read(tmp_path / "catalog.fits")) == 0 and "Halpha_flux" in table.colnames


def test_export_needs_a_run_and_takes_no_options(tmp_path, cli):
    cases = {
        ("--export",): "holds no catalogue run",
        ("--export", ONE): "only --out",
        ("--export", "--seed", 1): "only --out",
        (): "No spectra",
    }
    for arguments, cause in cases.items():
        status, _, error = cli("fit-catalog", *arguments, "--out", tmp_path)
        assert status != 0 and cause in error
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_worker_with_other_physics_fits_nothing(tmp_path):
    from distributed import Client, LocalCluster

    def age():
        from dsps_bc.catalog import cluster

        cluster.PHYSICS_REVISION = 1

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        client.run(age)
        with pytest.raises(bc.InputError, match="A worker has revision 1"):
            run(ONE, tmp_path, scheduler=cluster.scheduler_address)
    assert stored(tmp_path)[1] == []
