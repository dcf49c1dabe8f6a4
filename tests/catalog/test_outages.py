"""Runs on machines that misbehave: vanishing files, dying workers, full disks and file systems without locks."""

import errno
import fcntl
import resource
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table

import dsps_bc as bc
from dsps_bc.catalog import cluster, work
from dsps_bc.io.catalog_store import open_store
from dsps_bc.packaged import packaged_path

RESULT = Path(__file__).parent.parent / "samples" / "result_v2.h5"


def run(inputs, out, **options):
    return bc.fit_catalog(inputs, out, "map", progress=False, **options).copy()


def bands(count):
    flux = np.arange(1.0, count + 1)
    columns = {"id": np.arange(count), "redshift": np.full(count, 0.1), "sdss_r0": flux, "sdss_r0_err": flux / 10}
    return bc.read_band_table(Table(columns), flux_unit="uJy")


def test_a_run_whose_folder_vanished_for_a_while_is_complete_after_one_resume(tmp_path, stubbed, monkeypatch, cli):
    folder, fit = tmp_path / "spectra", work.fit_steps
    folder.mkdir()
    for name in "abc":
        shutil.copy(packaged_path("ngc3522.fits"), folder / f"{name}.fits")
    with monkeypatch.context() as patch:
        patch.setattr(work, "fit_steps", lambda *given: folder.rename(tmp_path / "away") and fit(*given))
        _, out, _ = cli("fit-catalog", folder, "--method", "map", "--workers", 1, "--out", tmp_path / "run")
    assert "2 failed for a cause that may pass" in out
    (tmp_path / "away").rename(folder)
    assert list(run(folder, tmp_path / "run")["status"]) == ["ok"] * 3 and len(stubbed) == 3


@pytest.mark.parametrize(
    ("error", "passes"),
    [(OSError(errno.EIO, "I/O"), True), (MemoryError(), True), (OSError("No FITS"), False), (KeyError(), False)],
)
def test_only_a_passing_failure_is_tried_again_unasked(tmp_path, stubbed, monkeypatch, error, passes):
    def fail(*_):
        try:
            raise error
        except Exception:
            raise bc.InputError("It cannot be read.") from None

    with monkeypatch.context() as patch:
        patch.setattr(work, "fit_steps", fail)
        assert ("will_retry" in run("example:ngc3522", tmp_path)["flags"][0]) == passes
    assert run("example:ngc3522", tmp_path)["status"][0] == ("ok" if passes else "failed")
    assert run("example:ngc3522", tmp_path, retry_failed=True)["status"][0] == "ok" and len(stubbed) == 1


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_run_that_lost_workers_is_complete_after_one_resume(tmp_path, stubbed, scheduler, monkeypatch):
    from distributed import Future, KilledWorker

    deaths, result = [KilledWorker("fit", None, 3)], Future.result

    def first_is_lost(future):
        if deaths:
            raise deaths.pop()
        return result(future)

    monkeypatch.setattr(Future, "result", first_is_lost)
    monkeypatch.setattr(cluster, "_BATCHES_PER_TASK", 1)
    assert list(run(bands(6), tmp_path, scheduler=scheduler, batch_size=2)["status"]).count("failed") == 2
    np.testing.assert_allclose(run(bands(6), tmp_path, scheduler=scheduler)["level_p50"], range(1, 7))


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_full_disk_stops_a_run_and_loses_no_row(tmp_path, stubbed):
    with pytest.raises(bc.InputError, match="finished rows are kept"), files_limited_to(60_000):
        run(bands(100), tmp_path, workers=1, batch_size=1)
    fitted = len(stubbed)
    np.testing.assert_allclose(run(bands(100), tmp_path)["level_p50"], range(1, 101))
    assert 10 < fitted < 100 and len(stubbed) <= 103


def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path):
    result, path = bc.load_result(RESULT), Path(shutil.copy(RESULT, tmp_path))
    with pytest.raises(bc.InputError, match="Free some space"), files_limited_to(4096):
        result.save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == RESULT.read_bytes()


def test_without_locks_a_run_works_and_still_keeps_out_a_second(tmp_path, stubbed, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "lockf", no_locks)
    folder = tmp_path / "a run? 100%"
    assert list(run(bands(2), folder)["status"]) == ["ok"] * 2
    with open_store(folder / "rows.sqlite"), pytest.raises(bc.InputError, match=r"remove .*rows\.sqlite\.lock"):
        assert (folder / "rows.sqlite.lock").is_dir()
        run(bands(3), folder)
    assert len(run(bands(3), folder)) == len(stubbed) == 3


def test_without_locks_results_are_written_and_read(tmp_path, monkeypatch):
    class File(h5py.File):
        def __init__(self, name, *mode, locking=None):
            if isinstance(name, str | Path) and locking is not False:
                raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file, errno = 37)")
            super().__init__(name, *mode, locking=locking)

    result = bc.load_result(RESULT)
    monkeypatch.setattr(h5py, "File", File)
    result.save(tmp_path / "copy.h5")
    assert bc.load_result(tmp_path / "copy.h5").summary() == result.summary()


def test_on_windows_the_table_does_not_hold_its_file(tmp_path, stubbed, monkeypatch):
    from dsps_bc.io.catalog_fits import read_catalog

    run(bands(2), tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        table = read_catalog(tmp_path / "catalog.fits")
    with (tmp_path / "catalog.fits").open("r+b") as file:
        file.write(bytes((tmp_path / "catalog.fits").stat().st_size))
    assert list(table["level_p50"]) == [1, 2] and np.isnan(table["level_p16"]).all()


def test_another_resolving_power_in_the_same_file_is_refused(tmp_path, stubbed):
    def attempt(power):
        table = Table({"WAVELENGTH": [0.3, 1.0], "R": [power, power]}, units={"WAVELENGTH": "um"})
        table.write(tmp_path / "power.fits", overwrite=True)
        return run("example:ngc3522", tmp_path / "run", reading={"resolving_power": tmp_path / "power.fits"})

    assert attempt(2000.0)["status"][0] == attempt(2000.0)["status"][0] == "ok"
    with pytest.raises(bc.InputError, match="another resolving_power_file"):
        attempt(1000.0)
