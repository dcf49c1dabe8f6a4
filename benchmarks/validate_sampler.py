"""The default posteriors of real galaxies against long runs of NumPyro's NUTS on the exact likelihood.

python -m benchmarks.validate_sampler [spectra] [bands] [prisms] [redshifts] [parametric]

NUTS shares the model and the whitening with `bc.fit`, and none of its approximations, chains or weights. A spectrum
with a parametric SFH would take it hours, so there the reference is our own reweighted chains.

A chain of NUTS can stay for hundreds of draws in a tail that holds little probability. So chains are added until the
reference has the ESS that `bc.fit` asks of itself. None is thrown away.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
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
from dsps_bc.samplers.diagnostics import MIN_ESS, mixing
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
WARM_UP, DRAWS, MOST_CHAINS = 400, 4000, 4

Draws = dict[str, np.ndarray]


class Difference(NamedTuple):
    """How one quantity of one galaxy differs from the reference."""

    galaxy: int
    """The galaxy's place in its sample."""
    quantity: str
    shift: float
    """The shift of the median, in sigma."""
    width: float
    """The fractional change of the 68 % width."""
    reference_ess: float
    converged: bool
    """Whether `bc.fit` says that it converged."""


def _nuts(target: Target, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One chain and its divergences, with the warm-up. The galaxy is an argument, so one compilation serves all."""
    start, step = hmc(target.potential, algo="NUTS")
    first = start(
        0 * target.flow.mode, WARM_UP, dense_mass=True, target_accept_prob=0.85, max_tree_depth=8, rng_key=key
    )
    return jax.lax.scan(lambda state, _: (step(state), (state.z, state.diverging)), first, length=WARM_UP + DRAWS)[1]


def _compared(draws: Draws) -> Draws:
    return {name: draws[name] for name in QUANTITIES if name in draws and np.ptp(draws[name])}


def by_nuts(data: Any, model: bc.Model | None) -> Draws | None:
    """The draws of NUTS; None for a posterior with a second peak, which a few chains cannot weigh."""
    with warnings.catch_warnings(action="ignore", category=bc.ResultWarning):
        prepared = bc.prepare(data, model=model)
    setup, flow = prepared._setup, prepared._target.flow
    if len(setup.regions) > 1:
        return None
    chains, pooled, divergences = [], {}, 0
    for seed in range(MOST_CHAINS):
        whole = compiled(_nuts)(Target(setup.problem, flow), jax.random.PRNGKey(seed))
        whitened, diverging = (np.asarray(each)[WARM_UP:] for each in whole)
        divergences += diverging.sum()
        chains.append(compiled(describe)(setup.problem, flow, whitened))
        draws = jax.tree.map(lambda *each: np.stack(each), *chains)
        pooled = reported(setup.observations, named_draws(setup, draws), draws.derived)
        if (ess := mixing(_compared(pooled).values()).ess_min) >= MIN_ESS:
            break
    print(f"  NUTS: {len(chains)} chains, {divergences} divergences, and a least ESS of {ess:.0f}", flush=True)
    return pooled


def _report(title: str, differences: Sequence[Difference], total: int) -> None:
    galaxy, _, shift, width, ess, _ = map(np.array, zip(*differences, strict=True))
    print(
        f"{title}: {np.unique(galaxy).size} of {total} galaxies, {shift.size} quantities, with a median ESS of "
        f"{np.median(ess):.0f} in the reference. For {np.unique(galaxy[ess < MIN_ESS]).size} it is below {MIN_ESS}.\n"
        f"  medians: rms {np.sqrt(np.mean(shift**2)):.3f} sigma, worst {abs(shift).max():.2f}, "
        f"{np.mean(abs(shift) < 0.15):.1%} within 0.15\n"
        f"  widths: mean {width.mean():+.1%}, rms {np.sqrt(np.mean(width**2)):.1%}, worst {abs(width).max():.0%}, "
        f"{np.mean(abs(width) < 0.1):.1%} within 10 %",
        flush=True,
    )


def compare(
    title: str, galaxies: Sequence[Any], model: bc.Model | None = None, reference: Callable[..., Draws | None] = by_nuts
) -> None:
    def differences(galaxy: int) -> list[Difference]:
        if (expected := reference(galaxies[galaxy], model)) is None:
            return []
        result, found = bc.fit(galaxies[galaxy], model=model), []
        for name, draws in _compared(expected).items():
            ours, theirs = (np.percentile(each, [16, 50, 84]) for each in (result.draws[name], draws))
            shift, width = 2 * (ours[1] - theirs[1]) / np.ptp(theirs), np.ptp(ours) / np.ptp(theirs) - 1
            ess = mixing([draws]).ess_min
            found.append(Difference(galaxy, name, shift, width, ess, result.diagnostics["converged"]))
        return found

    compared = [each for own in on_all_cores(differences, range(len(galaxies))) for each in own]
    _report(title, compared, len(galaxies))
    if not all(each.converged for each in compared):
        _report("Those that converged", [each for each in compared if each.converged], len(galaxies))
    for each in compared:
        if abs(each.shift) >= 0.15 or abs(each.width) >= 0.1:
            print(
                f"  galaxy {each.galaxy}, {each.quantity}: {each.shift:+.2f} sigma and {each.width:+.0%}, "
                f"with an ESS of {each.reference_ess:.0f} in the reference",
                flush=True,
            )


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
