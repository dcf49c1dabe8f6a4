"""Catalogue runs. They use the quickest method; tests/fitting has the sampler's rows."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import dsps_bc as bc
from dsps_bc.catalog import work
from dsps_bc.io.catalog_store import open_store
from dsps_bc.packaged import packaged_path

SAMPLES = Path(__file__).parent.parent / "samples"


def run(inputs, out, **options):
    return bc.fit_catalog(inputs, out, "nnls", progress=False, **options).copy()


def listing(folder, count):
    """The examples under `count` different reddenings."""
    rows = [f"example:{('ngc3522', 'ngc3073')[index % 2]},{index / 500}" for index in range(count)]
    (folder / "galaxies.csv").write_text("\n".join(["file,ebv", *rows]))
    return folder / "galaxies.csv"


@pytest.fixture
def spectra(tmp_path):
    folder = tmp_path / "spectra"
    folder.mkdir()
    shutil.copy(packaged_path("ngc3522.fits"), folder / "a.fits")
    shutil.copy(packaged_path("ngc3073.fits"), folder / "c $\\x$ é.fits")
    (folder / "b.fits").write_bytes((folder / "a.fits").read_bytes()[:30_000])
    (folder / "index.csv").write_text("file,z\na.fits,0.004\n")
    return folder


@pytest.fixture
def fitted(monkeypatch):
    """The names of the spectra that this process fits."""
    names, original = [], work.fit_steps
    monkeypatch.setattr(
        work, "fit_steps", lambda galaxy, fit_options: names.append(galaxy.name) or original(galaxy, fit_options)
    )
    return names


def test_a_bad_file_becomes_a_failed_row_and_the_rest_go_on(spectra, cli, tmp_path):
    # A GPU's batches round otherwise than a fit alone, with which the row is compared.
    options = ("--method", "nnls", "--batch-size", 1, "--json", "--save-results")
    status, out, _ = cli("fit-catalog", spectra, "--out", tmp_path / "run", *options)
    assert status == 0 and (json.loads(out)["ok"], json.loads(out)["failed"]) == (2, 1)
    with fits.open(tmp_path / "run" / "catalog.fits") as hdus:
        hdus.verify("exception")
        table = hdus[1].data.copy()
    assert list(table["name"]) == ["a.fits", "b.fits", "c $\\x$ \\xe9.fits"]
    assert list(table["status"]) == ["ok", "failed", "ok"] and "b.fits" in table["message"][1]
    assert table["flags"][1] == "failed"
    assert list(table["converged"]) == [True, False, True] and np.isnan(table["sigma_kms_p50"][1])
    alone = bc.fit(spectra / "a.fits", "nnls").summary()
    assert table["sigma_kms_p50"][0] == alone["quantities"]["sigma_kms"]["p50"]
    (saved,) = (tmp_path / "run" / "results").glob("a-*.h5")
    assert bc.load_result(saved).summary() == alone
    assert (tmp_path / "run" / "catalog_overview.png").stat().st_size > 10_000


@pytest.mark.parametrize("suffix", [".csv", ".fits", ".ecsv"])
def test_a_table_gives_each_row_its_redshift_and_reddening(spectra, tmp_path, suffix):
    rows = {
        "file": ["a.fits", "a.fits", "gone.fits", "a.fits"],
        "z": [np.nan, 0.0042, 0.1, 0.004],
        "ebv": [np.nan, 0.1, 0, -1],
    }
    Table(rows).write(spectra / f"list{suffix}")
    table = run(spectra / f"list{suffix}", tmp_path / "run", ebv=0.02, batch_size=1)
    assert list(table["status"]) == ["ok", "ok", "failed", "failed"] and "E(B-V)" in table["message"][3]
    assert list(table["ebv"][:2]) == [0.02, 0.1]
    alone = bc.fit(bc.read_spectrum(spectra / "a.fits", redshift=0.0042), "nnls", ebv=0.1)
    assert table["log_mass_formed_p50"][1] == alone.point["log_mass_formed"]


def test_a_broken_row_of_a_table_never_falls_back_to_the_files_redshift(tmp_path):
    inputs = tmp_path / "list.csv"
    inputs.write_text("file,redshift\nexample:ngc3522,inf\n")
    assert "impossible" in run(inputs, tmp_path / "run")["message"][0]
    inputs.write_text('file,redshift\nexample:ngc3073,0.004\n"example:ngc3522\nagain",0.004\n')
    assert "quote is not closed" in run(inputs, tmp_path / "other")["message"][0]


def test_a_second_run_fits_only_what_is_new_or_changed_and_loses_no_row(spectra, tmp_path, fitted):
    run(spectra, tmp_path / "run")
    shutil.copy(spectra / "a.fits", spectra / "b.fits")
    fitted.clear()
    assert list(run(spectra, tmp_path / "run")["status"]) == ["ok"] * 3 and fitted == ["b.fits"]
    assert run("example:ngc3522", tmp_path / "run")["name"][0] == "example:ngc3522"
    assert len(Table.read(tmp_path / "run" / "catalog.fits")) == 4


def test_other_settings_are_refused_and_nothing_is_overwritten(grid, tmp_path):
    run("example:ngc3522", tmp_path)
    before = (tmp_path / "catalog.fits").read_bytes()
    changes = {
        "model.dust": {"model": bc.Model(dust="none")},
        "model.priors.mu": {"model": bc.Model(priors={"mu": 0.3})},
        "grid": {"grid": grid.crop(3000, 9000)},
        "reading.snr": {"reading": {"snr": 10}},
        "seed": {"seed": 1},
    }
    for name, options in changes.items():
        with pytest.raises(bc.InputError, match=f"another {name}"):
            run("example:ngc3522", tmp_path, **options)
    with open_store(tmp_path / "other.sqlite", {}), pytest.raises(bc.InputError, match="Another run"):
        open_store(tmp_path / "other.sqlite", {}).__enter__()
    (tmp_path / "rows.sqlite").unlink()
    with pytest.raises(bc.InputError, match="not from a run that can resume"):
        run("example:ngc3522", tmp_path)
    assert (tmp_path / "catalog.fits").read_bytes() == before


def test_a_killed_run_resumes_with_nothing_lost_or_fitted_twice(tmp_path, fitted):
    inputs, count = listing(tmp_path, 60), 60
    arguments = ["fit-catalog", inputs, "--method", "nnls", "--out", tmp_path / "run", "--save-results"]
    with subprocess.Popen([sys.executable, "-m", "dsps_bc", *map(str, arguments)], stderr=subprocess.DEVNULL) as child:
        while len(list(tmp_path.glob("run/results/[!.]*.h5"))) < 12:
            assert child.poll() is None
            time.sleep(0.02)
        child.send_signal(signal.SIGKILL)
    with closing(sqlite3.connect(tmp_path / "run" / "rows.sqlite")) as connection:
        (kept,) = connection.execute("SELECT count(*) FROM rows").fetchone()
    resumed = run(inputs, tmp_path / "run")
    assert 0 < kept < count and len(fitted) == count - kept
    np.testing.assert_array_equal(resumed["tau_v_p50"], run(inputs, tmp_path / "whole", workers=1)["tau_v_p50"])


def test_the_run_file_of_version_1_still_opens(tmp_path):
    shutil.copy(SAMPLES / "rows_v1.sqlite", tmp_path)
    with open_store(tmp_path / "rows_v1.sqlite") as store:
        ((key, source),) = store.keys_and_sources()
        row = store.row(key)
    (old,) = Table.read(SAMPLES / "catalog_v1.fits")
    assert key == work.key_of(work.Entry(source)) and row["sigma_kms_p50"] == old["sigma_kms_p50"]
    assert set(old.colnames) <= set(run("example:ngc3522", tmp_path / "run").colnames)


@pytest.mark.optimised
def test_vectorised_posteriors_are_sharded_over_devices_and_match_single_ones(tmp_path):
    script = """
import sys, jax, dsps_bc as bc
from dsps_bc.catalog import device_batch
on_devices, spread = device_batch.Devices._on_devices, set()
def watched(*arguments):
    answer = on_devices(*arguments)
    spread.add(len(jax.tree.leaves(answer)[0].sharding.device_set))
    return answer
device_batch.Devices._on_devices = watched
bc.fit_catalog([sys.argv[1], "gone.fits"], sys.argv[2], batch_size=4, progress=False)
assert spread == {2}, spread
"""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    inputs = listing(tmp_path, 5)
    subprocess.run([sys.executable, "-c", script, inputs, tmp_path / "batch"], env=environment, check=True, timeout=600)
    batch, single = (
        Table.read(tmp_path / "batch" / "catalog.fits"),
        bc.fit_catalog(inputs, tmp_path / "one", progress=False),
    )
    assert list(batch["status"]) == ["ok"] * 5 + ["failed"]
    for name in ("log_mass_stellar", "age_light_gyr", "sigma_kms"):
        error = (single[f"{name}_p84"] - single[f"{name}_p16"]) / 2
        assert np.all(np.abs(batch[f"{name}_p50"][:5] - single[f"{name}_p50"]) < 0.25 * error)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_dask_cluster_finishes_although_a_worker_is_killed(tmp_path):
    from distributed import Client, LocalCluster

    inputs, killed = listing(tmp_path, 40), []
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        pids, done = list(client.run(os.getpid).values()), threading.Event()

        def kill_one():
            while not done.wait(0.02) and not killed:
                if len(list(tmp_path.glob("cluster/results/*.h5"))) >= 4:
                    os.kill(pids[0], signal.SIGKILL)
                    killed.append(pids[0])

        killer = threading.Thread(target=kill_one)
        killer.start()
        try:
            table = run(inputs, tmp_path / "cluster", scheduler=cluster.scheduler_address, save_results=True)
        finally:
            done.set()
            killer.join()
    assert killed and list(table["status"]) == ["ok"] * 40
    # This process may hold templates from an optimised test. They differ by rounding, which moves where nnls stops.
    script = "import sys, dsps_bc as bc; bc.fit_catalog(*sys.argv[1:], 'nnls', batch_size=1, progress=False)"
    subprocess.run([sys.executable, "-c", script, inputs, tmp_path / "here"], check=True, timeout=600)
    here = Table.read(tmp_path / "here" / "catalog.fits")
    depths = (np.array(each["tau_v_diffuse_p50"]) for each in (table, here))
    np.testing.assert_allclose(*depths, rtol=1e-3, equal_nan=False)
