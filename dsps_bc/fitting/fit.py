"""`fit`: from a galaxy's data to a `FitResult`."""

import os
import warnings

from dsps_bc.errors import InputError, ResultWarning
from dsps_bc.fitting.data.observations import Observations, with_foreground
from dsps_bc.fitting.methods.conclusion import foresee_conclusion
from dsps_bc.fitting.methods.laplace import laplace_posterior
from dsps_bc.fitting.methods.nnls import solve_weights
from dsps_bc.fitting.methods.nuts import sample_posterior
from dsps_bc.fitting.methods.weighted import suits, weighted_posterior
from dsps_bc.fitting.model.settings import Model
from dsps_bc.fitting.posterior.balmer import set_up
from dsps_bc.fitting.recipe import GridSource, ModelSource, Recipe, make_recipe
from dsps_bc.fitting.report.assemble import make_result
from dsps_bc.fitting.result import FitResult
from dsps_bc.io.atomic import PathLike
from dsps_bc.measure.flux_scale import Total
from dsps_bc.measure.reading import read_spectrum
from dsps_bc.observe.broadband import Photometry
from dsps_bc.observe.spectrum import Spectrum
from dsps_bc.samplers.steps import Steps, run


def fit_steps(observations: Observations, recipe: Recipe) -> Steps[FitResult]:
    """One galaxy's fit, for `run` or for a catalogue."""
    if recipe.method == "nnls":
        solution = yield from solve_weights(observations, recipe.model, recipe.grids.first, recipe.effort)
        return make_result(observations, recipe, solution)
    if recipe.method == "moped" and observations.spectrum is None:
        raise InputError("The moped method compresses a spectrum. Use nuts or map for photometry alone.")
    setup = yield from set_up(observations, recipe.model, recipe.grids)
    if recipe.method == "moped" and not setup.problem.compressible:
        raise InputError("The moped method cannot compress a spectrum whose lines are unresolved. Use nuts or map.")
    yield from foresee_conclusion(setup)
    random, solution = observations.random_numbers(recipe.seed), None
    if recipe.method == "map":
        solution = yield from laplace_posterior(setup, random, recipe.effort)
    elif suits(setup) and not recipe.exact:
        solution = yield from weighted_posterior(setup, random, draws=recipe.draws, effort=recipe.effort)
    if solution is None:
        likelihood = "moped" if recipe.method == "moped" else "exact" if recipe.exact else "compressed"
        solution = yield from sample_posterior(
            setup, random, likelihood=likelihood, draws=recipe.draws, effort=recipe.effort
        )
    return make_result(observations, recipe, solution)


def make_observations(
    spectrum: Spectrum | Photometry | PathLike | None,
    photometry: Photometry | None,
    model: Model,
    ebv: float | None,
    distance_mpc: float | None,
    total_magnitude: Total | None = None,
) -> Observations:
    """The data arguments of `fit`, checked."""
    if isinstance(spectrum, Photometry):
        if photometry is not None:
            raise InputError("Photometry was given twice. Put all the bands in one table.")
        spectrum, photometry = None, spectrum
    spectrum = read_spectrum(spectrum) if isinstance(spectrum, str | os.PathLike) else spectrum
    return with_foreground(spectrum, photometry, model, ebv, distance_mpc, total_magnitude)


def fit(
    spectrum: Spectrum | Photometry | PathLike | None = None,
    method: str = "nuts",
    *,
    photometry: Photometry | None = None,
    grid: GridSource = None,
    model: ModelSource = None,
    ebv: float | None = None,
    distance_mpc: float | None = None,
    total_magnitude: Total | None = None,
    seed: int = 0,
    draws: int | None = None,
    effort: int = 1,
    exact: bool = False,
) -> FitResult:
    """Fit a galaxy's spectrum, its photometry, or both.

    A fit that does not converge is returned with a `ResultWarning`. Lesser doubts are in the result's `warnings`.

    Args:
        spectrum: A `Spectrum` or its file; or `Photometry`, to fit that alone.
        method: "nuts" for the posterior; "map" for its mode with Laplace errors; "nnls" for free non-negative
            weights, without errors; "moped" for the posterior of MOPED's compressed data.
        photometry: Bands to fit with the spectrum. Masses are then those of the light that they measure.
        grid: An `SSPGrid`, or what `load_grid` takes. By default, the packaged one.
        model: A `Model`, "paper", "0.1" for that release's default, or the path of a TOML file.
        ebv: The Milky Way's E(B-V). By default, a spectrum's is taken from its file, or from a map at its place.
        distance_mpc: The luminosity distance, if the redshift does not give it well.
        total_magnitude: (filter, AB magnitude) or (filter, AB magnitude, error) of the whole galaxy, which gives
            `log_mass_stellar_total`. By default, any that the spectrum's file has.
        seed: With the data, it determines every random number.
        draws: The least number of draws. By default the sampler stops once it has converged.
        effort: Above 1, the sampler takes smaller steps and may run that many times longer.
        exact: Sample the exact likelihood, which is slower, instead of reweighting the compressed one. For bands
            alone, use chains instead of importance sampling.
    """
    recipe = make_recipe(method, grid=grid, model=model, seed=seed, draws=draws, effort=effort, exact=exact)
    observations = make_observations(spectrum, photometry, recipe.model, ebv, distance_mpc, total_magnitude)
    result = run(fit_steps(observations, recipe))
    if not result.diagnostics["converged"]:
        warnings.warn(f"{result.name}: {result.warnings[0]}", ResultWarning, stacklevel=2)
    return result
