"""The default posteriors of real galaxies against long runs of NumPyro's NUTS on the exact likelihood.

python -m benchmarks.validate_sampler [spectra] [bands] [prisms] [redshifts] [parametric]

NUTS shares the model and the whitening with `bc.fit`, and none of its approximations, chains or weights. A spectrum
with a parametric SFH would take it hours, so there the reference is our own reweighted chains.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import jax
import numpy as np
from numpyro.infer.hmc import hmc

import dsps_bc as bc
from benchmarks.band_tables import read
from benchmarks.fits import fit_all, on_all_cores, real_prisms, sdss_sample
from dsps_bc.fitting.methods import one_peak
from dsps_bc.fitting.posterior.draws import describe
from dsps_bc.fitting.report.quantities import named_draws, reported
from dsps_bc.numerics.compiling import compiled
from dsps_bc.samplers.diagnostics import mixing
from dsps_bc.samplers.hmc import Target

QUANTITIES = (
    "log_mass_stellar",
    "age_light_gyr",
    "log_z_solar",
    "sfr_100myr",
    "tau_v_diffuse",
    "sigma_kms",
    "redshift",
)
WARM_UP, DRAWS = 400, 4000

Draws = dict[str, np.ndarray]
Rows = list[tuple[float, float, float]]
"""For each quantity, the shift of its median in sigma, the change of its width, and the reference's ESS."""


def _nuts(target: Target, key: jax.Array) -> jax.Array:
    """One chain. The galaxy is an argument, so that one compilation serves all."""
    start, step = hmc(target.potential, algo="NUTS")
    first = start(
        0 * target.flow.mode, WARM_UP, dense_mass=True, target_accept_prob=0.85, max_tree_depth=8, rng_key=key
    )
    return jax.lax.scan(lambda state, _: (step(state), state.z), first, length=WARM_UP + DRAWS)[1][WARM_UP:]


def by_nuts(data: Any, model: bc.Model | None) -> Draws | None:
    """The draws of NUTS; None for a posterior with a second peak, which one chain cannot weigh."""
    with warnings.catch_warnings(action="ignore", category=bc.ResultWarning):
        prepared = bc.prepare(data, model=model)
    setup, flow = prepared._setup, prepared._target.flow
    if len(setup.regions) > 1:
        return None
    whitened = compiled(_nuts)(Target(setup.problem, flow), jax.random.PRNGKey(0))
    draws = jax.tree.map(lambda values: np.asarray(values)[None], compiled(describe)(setup.problem, flow, whitened))
    return reported(setup.observations, named_draws(setup, draws), draws.derived)


def _report(title: str, by_galaxy: Sequence[Rows], total: int) -> None:
    shift, width, ess = np.concatenate(by_galaxy).T
    print(
        f"{title}: {len(by_galaxy)} of {total} galaxies, {shift.size} quantities, with a median ESS of "
        f"{np.median(ess):.0f} in the reference.\n"
        f"  medians: rms {np.sqrt(np.mean(shift**2)):.3f} sigma, worst {abs(shift).max():.2f}, "
        f"{np.mean(abs(shift) < 0.15):.1%} within 0.15\n"
        f"  widths: mean {width.mean():+.1%}, rms {np.sqrt(np.mean(width**2)):.1%}, worst {abs(width).max():.0%}, "
        f"{np.mean(abs(width) < 0.1):.1%} within 10 %",
        flush=True,
    )


def compare(
    title: str, galaxies: Sequence[Any], model: bc.Model | None = None, reference: Callable[..., Draws | None] = by_nuts
) -> None:
    def differences(data: Any) -> tuple[Rows, bool] | None:
        """The galaxy's rows, and whether its fit says that it converged."""
        if (expected := reference(data, model)) is None:
            return None
        result, rows = bc.fit(data, model=model), []
        for name in (name for name in QUANTITIES if name in expected and np.ptp(expected[name])):
            (low, middle, high), theirs = (np.percentile(each[name], [16, 50, 84]) for each in (result.draws, expected))
            width = theirs[2] - theirs[0]
            rows.append((2 * (middle - theirs[1]) / width, (high - low) / width - 1, mixing([expected[name]]).ess_min))
        return rows, result.diagnostics["converged"]

    compared = [each for each in on_all_cores(differences, galaxies) if each is not None]
    _report(title, [rows for rows, _ in compared], len(galaxies))
    if not all(converged for _, converged in compared):
        _report("Those that converged", [rows for rows, converged in compared if converged], len(galaxies))


def _whole_rows(name: str, count: int, step: int) -> list[bc.Photometry]:
    """Rows of a catalogue that have its commonest set of bands, so that they share their compilations."""
    table = read(name)
    rows = [table.photometry(row) for row in range(0, len(table), step)]
    sets = [tuple(band.name for band in row.filters) for row in rows]
    commonest = max(set(sets), key=sets.count)
    return [row for row, own in zip(rows, sets, strict=True) if own == commonest][:count]


def spectra() -> None:
    compare("SDSS", sdss_sample(30))


def bands() -> None:
    compare("Photometry", _whole_rows("pacifici", 30, 2))


def prisms() -> None:
    compare("Prisms", [bc.read_spectrum(path, redshift=redshift) for path, redshift in real_prisms().items()])


def redshifts() -> None:
    compare("Free redshifts", _whole_rows("UDS", 30, 1), bc.Model(priors={"redshift": bc.priors.Uniform(0, 12)}))


def parametric() -> None:
    paths, model = sdss_sample(30), bc.Model(sfh="delayed")
    with mock.patch.object(one_peak, "_MOST_IMPORTANCE_DIMENSIONS", 0):
        by_chains = dict(zip(paths, fit_all(paths, model=model, seed=1), strict=True))
    compare("SDSS, delayed SFH", paths, model, lambda path, _: by_chains[path].draws)


if __name__ == "__main__":
    SECTIONS = {each.__name__: each for each in (spectra, bands, prisms, redshifts, parametric)}
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
