"""Populations of mock galaxies, whose truth is known.

python -m benchmarks.validate_population [SECTION ...], where the sections are the functions in `SECTIONS`

The mocks' runs are kept under benchmarks/output, and are resumed.
"""

import collections
import functools
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import dsps_bc as bc
from benchmarks.common import OUTPUT, reference_data
from dsps_bc.cli.runtime import use_compilation_cache
from dsps_bc.observe.magnitudes import distance_modulus
from dsps_bc.plot.style import save_figure
from dsps_bc.samplers.diagnostics import mixing

PIVOT = 10.3
METALLICITY = {"level": -0.25, "slope": 0.25, "scatter": 0.09}
MAIN_SEQUENCE = {"level": 0.2, "slope": 0.7, "scatter": 0.25}
BANDS = ("galex_FUV", "galex_NUV", "sdss_u0", "sdss_g0", "sdss_r0", "sdss_i0", "sdss_z0", "twomass_Ks")
LIMITED_BAND = BANDS.index("sdss_g0")
GROSS_ERROR = 0.5
"""A metallicity that is wrong by more than this, in dex, is listed."""
SMALL, SMALL_POPULATIONS = 40, 30


def on_a_line(name: str, truth: Mapping[str, float]) -> Callable[[Any], dict[str, Any]]:
    def relation(galaxy: Any) -> dict[str, Any]:
        mean = truth["level"] + truth["slope"] * (galaxy["log_mass_stellar"] - PIVOT)
        return {name: dist.Normal(mean, truth["scatter"]), "log_mass_stellar": dist.Normal(PIVOT, 0.45)}

    return relation


def fitted(name: str, mocks: Any) -> tuple[Path, Any]:
    table = bc.fit_catalog(mocks, OUTPUT / name, progress=False)
    print(f"{name}: {np.sum(table['converged'])} of {len(table)} fits converged", flush=True)
    return OUTPUT / name, table


def fit_line(run: Path, name: str, *, outliers: bool = False, **options: Any) -> bc.PopulationResult:
    line = bc.relations.Linear(name, "log_mass_stellar", pivot=PIVOT, outliers=outliers)
    with warnings.catch_warnings(action="ignore", category=bc.ResultWarning):
        return bc.fit_population(run, line, zero_points=False, **options)


def report(title: str, result: bc.PopulationResult, truth: Mapping[str, float]) -> None:
    """The hierarchical fit and a least-squares fit to the medians, each with its distance from the truth in sigma."""
    name = result.settings["modelled"][0]
    x, y = (np.array(result.galaxies[f"{each}_alone_p50"]) for each in ("log_mass_stellar", name))
    (slope, level), covariance = np.polyfit(x - PIVOT, y, 1, cov=True)
    scatter = np.std(y - level - slope * (x - PIVOT))
    errors = (*np.sqrt(np.diag(covariance))[::-1], scatter / np.sqrt(2 * x.size))
    typical = np.median(result.galaxies[f"{name}_alone_p84"] - result.galaxies[f"{name}_alone_p16"]) / 2
    print(f"{title}: {x.size} galaxies with errors of {typical:.2f}; {result.diagnostics} {result.warning_codes}")
    for (key, true), value, error in zip(truth.items(), (level, slope, scatter), errors, strict=True):
        draws = result.draws[key]
        ours = f"{np.median(draws):.3f} +- {draws.std():.3f} ({(np.median(draws) - true) / draws.std():+.1f})"
        print(
            f"  {key} {true}: {ours}; from medians {value:.3f} +- {error:.3f} ({(value - true) / error:+.1f})",
            flush=True,
        )


def spectra(count: int, *, gas_moves_as_stars: bool = False) -> Iterator[bc.GalaxyData]:
    redshift = np.random.default_rng(0).uniform(0.03, 0.1, 500)
    galaxies = bc.draw_galaxies(on_a_line("log_z_solar", METALLICITY), 500, redshift=redshift)
    galaxies["sigma_kms"] = np.random.default_rng(1).uniform(70, 250, 500)
    if gas_moves_as_stars:
        galaxies["gas_sigma_kms"] = galaxies["sigma_kms"]
    return bc.mock_survey(galaxies[:count], spectrum=bc.read_spectrum("example:ngc3522"), snr=15)


def metallicity() -> None:
    """A mass-metallicity relation from spectra whose emission lines are narrow."""
    run, table = fitted("mock_spectra", spectra(500))
    errors = abs(table["log_z_solar_p50"] - table["true_log_z_solar"])
    for row, error in zip(table[errors > GROSS_ERROR], errors[errors > GROSS_ERROR], strict=True):
        specific = np.log10(row["true_sfr_100myr"]) - row["true_log_mass_stellar"]
        print(f"  A galaxy with log sSFR = {specific:.1f} is off by {error:.2f} dex. Its flags are {row['flags']}.")
    report("Metallicity", fit_line(run, "log_z_solar"), METALLICITY)


def wide_lines() -> None:
    """The same with lines as wide as the stars', of which the strongest outgrow their masks."""
    run, table = fitted("mock_wide_lines", spectra(500, gas_moves_as_stars=True))
    warned = np.array(["lines_beyond_masks" in str(flags) for flags in table["flags"]])
    errors = abs(table["log_z_solar_p50"] - table["true_log_z_solar"])
    print(f"{warned.sum()} get lines_beyond_masks, and their metallicities are off by up to {errors[warned].max():.1f}")
    report("Wide lines", fit_line(run, "log_z_solar"), METALLICITY)
    report("Without those", fit_line(run, "log_z_solar", where=~warned), METALLICITY)
    result = fit_line(run, "log_z_solar", outliers=True)
    report("All, with outliers", result, METALLICITY)
    save_figure(bc.plot_population(result), OUTPUT / "mock_metallicity.png", overwrite=True)


def joint() -> None:
    """Twenty spectra with narrow lines, against one run of NUTS over the population and all the galaxies."""

    def relation(galaxy: Any) -> dict[str, Any]:
        level, slope = (numpyro.sample(name, dist.Normal(0, 1)) for name in ("level", "slope"))
        scatter = numpyro.sample("scatter", dist.LogNormal(np.log(0.1), 0.4))
        return {"log_z_solar": dist.Normal(level + slope * (galaxy["log_mass_formed"] - 10.5), scatter)}

    mocks = list(spectra(20))
    reweighted = bc.fit_population(fitted("mock_twenty", mocks)[0], relation, zero_points=False)
    targets = jax.tree.map(lambda *each: jnp.stack(each), *(bc.prepare(mock.data, ebv=0)._target for mock in mocks))

    def model(targets: Any) -> None:
        free = dist.Normal(0, 1).expand(targets.flow.mode.shape).to_event(2).mask(False)
        whitened = numpyro.sample("whitened", free)
        galaxies = jax.vmap(lambda target, own: target.density.parameters(target.flow(own)[0]))(targets, whitened)
        numpyro.factor("fits", -jax.vmap(lambda target, own: target.potential(own))(targets, whitened).sum())
        # The fits' prior on the metallicity is uniform, so there is nothing to divide out.
        values = numpyro.deterministic("log_z_solar", galaxies["log_z_solar"])
        numpyro.factor("population", relation(galaxies)["log_z_solar"].log_prob(values).sum())

    kernel = NUTS(model, max_tree_depth=6, init_strategy=numpyro.infer.init_to_median)
    mcmc = MCMC(kernel, num_warmup=400, num_samples=2000, progress_bar=False, jit_model_args=True)
    mcmc.run(jax.random.key(0), targets)
    theirs = {name: np.asarray(values, float) for name, values in mcmc.get_samples().items()}
    for name in METALLICITY:
        ours, other = reweighted.draws[name], theirs[name]
        print(
            f"  {name}: {np.median(ours):.3f} +- {ours.std():.3f} by reweighting, {np.median(other):.3f} +- "
            f"{other.std():.3f} jointly, with an ESS of {mixing([other[None]]).ess_min:.0f}"
        )
    own = theirs["log_z_solar"]
    shifts = (reweighted.galaxies["log_z_solar_p50"] - np.median(own, axis=0)) / own.std(axis=0)
    print(f"  the galaxies' own metallicities differ by {np.sqrt(np.mean(shifts**2)):.2f} sigma rms", flush=True)


def photometry(count: int, seed: int) -> Iterator[bc.GalaxyData]:
    redshift = np.random.default_rng(seed).uniform(0.05**3, 0.15**3, count) ** (1 / 3)
    galaxies = bc.draw_galaxies(on_a_line("log_sfr_100myr", MAIN_SEQUENCE), count, redshift=redshift, seed=seed)
    errors = np.array([0.5, 0.5, 1.0, 0.5, 0.7, 1.0, 3.0, 10.0])
    return bc.mock_survey(galaxies, photometry=bc.Photometry([*map(bc.load_filter, BANDS)], errors, errors), seed=seed)


def magnitude(mock: bc.GalaxyData) -> float:
    return 23.9 - 2.5 * np.log10(max(mock.data.flux_ujy[LIMITED_BAND], 0.01))


@functools.cache
def main_sequence_run() -> tuple[Path, np.ndarray]:
    mocks = list(photometry(SMALL * SMALL_POPULATIONS, 1))
    return fitted("mock_photometry", mocks)[0], np.array([*map(magnitude, mocks)])


def main_sequence() -> None:
    """A relation between two derived quantities, from photometry."""
    run, magnitudes = main_sequence_run()
    report("Main sequence", fit_line(run, "log_sfr_100myr", where=np.arange(magnitudes.size) < 500), MAIN_SEQUENCE)


def chance_of_passing(limit: float) -> Callable[[Any], np.ndarray]:
    """From other mocks: a regression of the magnitude on the true values, and the distribution of its residuals."""

    def predictors(mass: Any, sfr: Any, redshift: Any) -> np.ndarray:
        nodes = np.linspace(0.04, 0.16, 50)
        modulus, specific = np.interp(redshift, nodes, distance_modulus(nodes)), np.clip(sfr - mass + 10, -1.5, 1.5)
        return np.stack([np.ones_like(mass), mass, modulus, specific, specific**2], axis=-1)

    mocks = list(photometry(1500, 2))
    mass, sfr, redshift = (
        np.array([m.columns[f"true_{n}"] for m in mocks]) for n in ("log_mass_stellar", "sfr_100myr", "redshift")
    )
    design, magnitudes = predictors(mass, np.log10(sfr), redshift), np.array([*map(magnitude, mocks)])
    coefficients = np.linalg.lstsq(design, magnitudes, rcond=None)[0]
    residuals = np.sort(magnitudes - design @ coefficients)

    def selection(galaxy: Any) -> np.ndarray:
        expected = predictors(galaxy["log_mass_stellar"], galaxy["log_sfr_100myr"], galaxy["redshift"]) @ coefficients
        return np.interp(limit - expected, residuals, np.linspace(1e-4, 1, residuals.size))

    return selection


def flux_limit() -> None:
    """The galaxies of that run that pass a limit in g."""
    run, magnitudes = main_sequence_run()
    limit = float(np.sort(magnitudes)[499:501].mean())
    for title, selection in (("ignored", None), ("allowed for", chance_of_passing(limit))):
        result = fit_line(run, "log_sfr_100myr", where=magnitudes < limit, selection=selection)
        report(f"g < {limit:.2f}, {title}", result, MAIN_SEQUENCE)


def coverage() -> None:
    """That run in parts, each a population of its own."""
    run, magnitudes = main_sequence_run()
    held, converged, codes = [], 0, collections.Counter()
    for part in range(SMALL_POPULATIONS):
        result = fit_line(run, "log_sfr_100myr", where=np.arange(magnitudes.size) // SMALL == part, seed=part)
        held.append([0.16 < np.mean(result.draws[name] < true) < 0.84 for name, true in MAIN_SEQUENCE.items()])
        converged += result.diagnostics["converged"]
        codes.update(result.warning_codes)
    shares = ", ".join(f"{name} {share:.0%}" for name, share in zip(MAIN_SEQUENCE, np.mean(held, axis=0), strict=True))
    print(f"{SMALL_POPULATIONS} populations of {SMALL}: 68 % intervals hold {shares}")
    print(f"  {converged} converged; the warnings are {dict(codes)}", flush=True)


def illustris_galaxies(count: int) -> list[bc.StarParticles]:
    """Particles that follow random histories of the simulation, with its mean metallicity and our prior's dust.

    The histories on which the form of `MeanSFH` was chosen are left out.
    """
    table, random = np.load(reference_data() / "sims" / "illustris_1000_histories.npz"), np.random.default_rng(0)
    times, formed, found = np.append(0.0, table["cosmic_time_gyr"]), table["cumulative_mass_formed_msun"], []
    oldest = float(bc.Cosmology().age_gyr(0.05))
    edges = np.append(0.0, np.geomspace(1e-3, oldest, 4000))
    dust = bc.draw_galaxies(None, count, redshift=0.05, log_mass_formed=10.0)
    served_to_choose = random.choice(len(formed), 150, replace=False)
    others = random.choice(np.setdiff1d(np.arange(len(formed)), served_to_choose), count, replace=False)
    for index, own in zip(others, dust, strict=True):
        cumulative = np.maximum.accumulate(np.append(0.0, formed[index]))
        mass = -np.diff(np.interp(times[-1] * (1 - edges / oldest), times, cumulative))
        metallicity = min(table["mean_metallicity"][index], 0.028) * 10 ** random.normal(0, 0.2, mass.size)
        where = {"redshift": 0.05, "velocity_kms": random.normal(0, random.uniform(70, 170), mass.size)}
        law = bc.dust.CharlotFall(own["tau_v"], own["mu"])
        arrays = ((edges[1:] + edges[:-1]) / 2, metallicity.clip(max=0.05), mass.clip(0))
        found.append(bc.StarParticles(*arrays, masses="initial", dust=law, extras=[bc.Gas()], **where))
    return found


def histories() -> None:
    """The mean SFH of galaxies with Illustris's histories, from spectra."""
    galaxies = illustris_galaxies(200)
    mocks = list(bc.mock_survey(galaxies, spectrum=bc.read_spectrum("example:ngc3522"), snr=25))
    run, _ = fitted("mock_illustris", mocks)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=bc.ResultWarning):
        result = bc.fit_population(run, bc.relations.MeanSFH(), refit=mocks if "--refit" in sys.argv else None)
    print(f"MeanSFH took {time.perf_counter() - start:.0f} s for {len(galaxies)} galaxies.")
    edges, rows = np.array([*result.settings["relation"]["edges_gyr"], 20.0]), result.galaxies["row"]
    shares = np.array(
        [np.histogram(each.age_gyr, edges, weights=each.mass)[0] / np.sum(each.mass) for each in galaxies]
    )
    draws = bc.read_draws(run, quantities=["sfh"])
    stacked = np.add.reduceat(draws["sfh"][rows].mean(axis=(0, 1)), np.searchsorted(draws["sfh_edges_gyr"], edges[:-1]))
    ours, truth = np.log10(result.draws["sfh_mean"][:, :, 0]), np.log10(shares[rows].mean(axis=0))
    print(f"Illustris, in bins from {edges[:-1]} Gyr; {result.diagnostics} {result.warning_codes}")
    for title, values in (
        ("hierarchical less true, dex", np.median(ours, axis=(0, 1)) - truth),
        ("its error", ours.std(axis=(0, 1))),
        ("stacked less true", np.log10(stacked) - truth),
        ("scatter", np.median(result.draws["sfh_scatter"][:, :, 0], axis=(0, 1))),
        ("true scatter", np.log10(shares[rows].clip(1e-5)).std(axis=0)),
    ):
        print(f"  {title}: {values.round(3)}", flush=True)
    save_figure(bc.plot_population(result), OUTPUT / "mock_illustris.png", overwrite=True)


if __name__ == "__main__":
    use_compilation_cache()
    OUTPUT.mkdir(exist_ok=True)
    ALL = (metallicity, wide_lines, joint, main_sequence, flux_limit, coverage, histories)
    SECTIONS = {each.__name__: each for each in ALL}
    for section in [each for each in sys.argv[1:] if each != "--refit"] or SECTIONS:
        SECTIONS[section]()
