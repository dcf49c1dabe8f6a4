"""What the packaged data gives alone: MIST with STELIB."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.validate_synthesis import shared
from dsps_bc.fitting.fit import fit
from dsps_bc.fitting.model.settings import Model
from dsps_bc.io.stellar import load_isochrones, load_library
from dsps_bc.packaged import packaged_path
from dsps_bc.ssp.mapping import StarMapping
from dsps_bc.ssp.synthesis import map_stars, synthesize
from dsps_bc.stars.imf import Chabrier

LIBRARIES = ("stelib", "miles", "pickles", "kurucz")


def _solar(library: str, **options: object) -> StarMapping:
    return map_stars(isochrones=load_isochrones("mist"), library=load_library(library), metallicity=0.02, **options)


def colours() -> str:
    log_age, official = shared.official_colours(0.02)
    used, rows = (log_age >= 8) & (log_age <= 10.1), []
    for library in LIBRARIES:
        grid = _solar(library).grid(Chabrier())
        difference = (shared.as_colours(shared.bvk(grid.wavelength, grid.flux[0, 1:])) - official)[used]
        worst = np.abs(difference).argmax(axis=0)
        cells = [
            f"{np.median(difference[:, k]):+.3f}, {difference[row, k]:+.3f} at {log_age[used][row]:.2f}"
            for k, row in enumerate(worst)
        ]
        rows.append([library, *cells])
    return shared.markdown(["MIST with", "M_V: median, worst at log age", "B-V", "V-K"], rows)


def coverage() -> str:
    ages = [0.001, 0.003, 0.01, 0.1, 1.0, 3.0, 10.0]
    rows = [
        [
            library,
            *(f"{share:.0%}" for share in _solar(library, age_gyr=ages).history(Chabrier()).uncovered_light[0]),
        ]
        for library in LIBRARIES
    ]
    return shared.markdown(["age (Gyr)", *map("{:g}".format, ages)], rows)


def _log_flux(slope: float, mapping: StarMapping) -> jax.Array:
    return jnp.log(mapping.grid(Chabrier(high_mass_slope=slope)).flux[0])


def gradient() -> str:
    options, step = {"age_gyr": [0.003, 0.1, 1.0, 10.0], "wavelength_range": (1500, 25000)}, 1e-5
    single = np.asarray(jax.jacfwd(_log_flux)(1.3, _solar("stelib", **options)))
    with jax.enable_x64(True):
        mapping = _solar("stelib", **options)
        double = np.asarray(jax.jacfwd(_log_flux)(1.3, mapping))
        finite = np.asarray(_log_flux(1.3 + step, mapping) - _log_flux(1.3 - step, mapping)) / (2 * step)
    rows = [[name, f"{np.abs(found - finite).max():.0e}"] for name, found in (("float64", double), ("float32", single))]
    return shared.markdown([f"d ln(flux) / d slope, up to {np.abs(finite).max():.1f}", "largest error"], rows)


def galaxies() -> str:
    """The example galaxies' chi-square with the packaged grid and with a synthesised one.

    Only the packaged grid has a correction, so both are fitted without one.
    """
    model = Model(correction=False)
    grid, rows = synthesize(isochrones=load_isochrones("mist"), library=load_library("stelib")), []
    for name in ("ngc3522", "ngc3073"):
        for method in ("map", "nnls"):
            default, ours = (
                fit(packaged_path(f"{name}.fits"), method=method, grid=one, model=model).diagnostics["chi2_reduced"]
                for one in (None, grid)
            )
            rows.append([name, method, f"{default:.3f}", f"{ours:.3f}", f"{ours / default - 1:+.0%}"])
    return shared.markdown(["galaxy", "method", "default grid", "MIST + STELIB", "change"], rows)
