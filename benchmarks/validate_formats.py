"""Read and fit every galaxy in `spectra/formats`, then compare files that hold the same galaxy.

The reference data has no galaxy as both a DR7 and a later file, so astropy rewrites one of each in the other
layout. Those pairs test the readers, not the two pipelines.

    python -m benchmarks.validate_formats [all|files|pairs] [METHOD] [PART OF A FILE'S NAME]
"""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from benchmarks.common import reference_data
from dsps_bc.errors import InputError, ResultWarning
from dsps_bc.fitting.fit import fit
from dsps_bc.measure.reading import read_spectrum
from dsps_bc.observe.spectrum import Spectrum

QUANTITIES = ("log_mass_stellar", "age_light_gyr", "log_z_solar", "tau_v_diffuse", "sigma_kms")
NOT_GALAXIES = ("redrock-", "_star.csv", "spec-58397-")


def fitted(spectrum: Spectrum, method: str, ebv: float | None = None) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)  # the table shows convergence
        return fit(spectrum, method=method, ebv=ebv).summary()


def every_file(folder: Path, method: str, part: str) -> None:
    print(f"{'file':30} {'z':>8} {'chi2':>7} converged", *(f"{name[:9]:>9}" for name in QUANTITIES))
    for path in sorted(folder.glob(f"formats/*/*{part}*" if part else "formats/*/*")):
        if any(mark in path.name for mark in NOT_GALAXIES):
            continue
        try:
            spectrum = read_spectrum(path)
            if spectrum.redshift is None:
                spectrum = read_spectrum(path, redshift="auto")
            summary = fitted(spectrum, method)
        except InputError as error:
            print(f"{path.name[:30]:30} REFUSED: {error}")
            continue
        diagnostics, values = summary["diagnostics"], [summary["quantities"][x]["p50"] for x in QUANTITIES]
        print(
            f"{path.name[:30]:30} {spectrum.redshift:8.5f} {diagnostics['chi2_reduced']:7.2f}",
            f"{diagnostics['converged']!s:>9}",
            *(f"{'-':>9}" if value is None else f"{value:9.2f}" for value in values),
            flush=True,
        )
        for warning in summary["warnings"]:
            print(f"        {warning[:120]}")


def as_dr7(source: Path, target: Path) -> Path:
    """A DR8 file's pixels in DR7's layout."""
    coadd, row = fits.getdata(source, 1), fits.getdata(source, 2)[0]
    error = np.where(coadd["ivar"] > 0, coadd["ivar"], np.inf) ** -0.5
    image = fits.PrimaryHDU(np.array([coadd["flux"], 0 * error, error, coadd["or_mask"]], dtype="f4"))
    image.header.update(TELESCOP="SDSS 2.5-M", COEFF0=round(float(coadd["loglam"][0]), 4), COEFF1=1e-4)
    image.header.update(Z=float(row["Z"]), BUNIT="1.0E-17 erg/cm/s/Ang", VACUUM=True, SPEC_CLN=2)
    table = fits.BinTableHDU(Table({"andMask": coadd["and_mask"], "dispersion": coadd["wdisp"]}))
    fits.HDUList([image, table]).writeto(target)
    return target


def from_dr7(source: Path, folder: Path) -> tuple[Path, Path]:
    """A DR7 file's pixels in DR8's layout, and as three columns of text."""
    (flux, _, error, *_), header = fits.getdata(source, header=True)
    pixels, loglam = fits.getdata(source, 6), header["COEFF0"] + header["COEFF1"] * np.arange(flux.size)
    columns = {"flux": flux, "loglam": loglam.astype("f4"), "ivar": np.where(error > 0, error, np.inf) ** -2}
    coadd = Table(columns | {"and_mask": pixels["andMask"], "wdisp": pixels["dispersion"]})
    tables = [fits.BinTableHDU(coadd), fits.BinTableHDU(Table({"Z": [header["Z"]]}))]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(folder / "rewritten-as-dr8.fits")
    np.savetxt(folder / "rewritten.txt", np.c_[10**loglam, flux, error], "%.4f", header=f"z = {header['Z']}")
    return folder / "rewritten-as-dr8.fits", folder / "rewritten.txt"


def pairs(folder: Path, method: str) -> None:
    """Compare the fits of one galaxy's spectrum in several formats.

    Exports lack the position that the map of Milky Way dust needs, so all files are given the same reddening.
    """
    dr8, dr7 = (
        folder / "sdss/spec-0266-51602-0001.fits",
        folder / "formats/dr7_spSpec/spSpec-51699-0349-514.fit",
    )
    with tempfile.TemporaryDirectory() as scratch:
        groups = {
            dr8: [
                read_spectrum(folder / "formats/text/spec-0266-51602-0001.dat", redshift=0.021275),
                read_spectrum(as_dr7(dr8, Path(scratch) / "rewritten-as-dr7.fit")),
            ],
            dr7: [read_spectrum(path) for path in from_dr7(dr7, Path(scratch))],
            "example:ngc3522": [read_spectrum(folder / "formats/sdss_variants/NGC3522_SDSS.fits")],
        }
    print("\nDifference from the first file, in units of that file's error")
    print(f"{'':34}", *(f"{name[:9]:>9}" for name in QUANTITIES))
    for source, others in groups.items():
        first = fitted(read_spectrum(source), method, ebv=0.0)["quantities"]
        print(f"{Path(source).name:34}", *(f"{first[name]['p50']:9.2f}" for name in QUANTITIES))
        for spectrum in others:
            found = fitted(spectrum, method, ebv=0.0)["quantities"]
            shifts = [2 * (found[x]["p50"] - first[x]["p50"]) / (first[x]["p84"] - first[x]["p16"]) for x in QUANTITIES]
            print(f"    {spectrum.name:30}", *(f"{shift:+9.2f}" for shift in shifts), flush=True)


def main(what: str = "all", method: str = "nuts", part: str = "") -> None:
    folder = reference_data() / "spectra"
    if what in ("all", "files"):
        every_file(folder, method, part)
    if what in ("all", "pairs"):
        pairs(folder, "map" if method == "nnls" else method)


if __name__ == "__main__":
    main(*sys.argv[1:])
