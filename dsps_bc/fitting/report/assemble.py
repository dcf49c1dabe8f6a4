"""From a method's `Solution` to a `FitResult`: the goodness of fit, the lines, the warnings and the notes."""

import functools
import math
from dataclasses import asdict, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from dsps_bc._version import __version__
from dsps_bc.errors import Caution
from dsps_bc.fitting.data.observations import Observations, age_and_distance
from dsps_bc.fitting.data.scope import scope_of
from dsps_bc.fitting.model.files import priors_to_table
from dsps_bc.fitting.recipe import Recipe
from dsps_bc.fitting.report import cautions
from dsps_bc.fitting.report.best_galaxy import stand_in_table
from dsps_bc.fitting.report.quantities import PART, Solution
from dsps_bc.fitting.report.reliance import about_a_nucleus, about_the_history
from dsps_bc.fitting.result import DIAGNOSTICS, FitResult
from dsps_bc.fitting.revision import PHYSICS_REVISION
from dsps_bc.galaxy.extras import Screen
from dsps_bc.galaxy.gas import Gas
from dsps_bc.galaxy.warm_dust import DraineLi, ModifiedBlackBody
from dsps_bc.measure.emission import fit_emission_lines
from dsps_bc.measure.flux_scale import FluxScale, flux_scale
from dsps_bc.measure.line_diagnostics import LineDiagnostics, diagnose_lines

_LINE_DRAWS = 400


@functools.cache
def package_versions() -> dict[str, str]:
    """The versions of what makes a fit's numbers."""
    return {"dsps_bc": __version__} | {name: version(name) for name in ("jax", "jaxlib", "numpyro", "optax", "numpy")}


def _goodness(observations: Observations, solution: Solution) -> dict[str, Any]:
    """Chi-squares of the best model. A limit counts only where the model exceeds it."""
    found: dict[str, Any] = {}
    if (photometry := observations.photometry) is not None:
        used = np.isfinite(error := solution.models["photometry_error"])
        excess = solution.models["photometry"] - photometry.flux_ujy
        excess = np.where(photometry.upper_limit, np.maximum(excess, 0), excess)
        found["chi2_photometry"], found["bands"] = float(np.sum((excess / error)[used] ** 2)), int(used.sum())
        found["chi2_reduced"] = float(np.mean((excess / photometry.error_ujy)[used] ** 2))
    if (spectrum := observations.spectrum) is not None:
        fitted = solution.models["fitted"]
        squares = (spectrum.flux - solution.models["continuum"] - solution.models.get(PART + "lines", 0.0))[
            fitted
        ] ** 2 * spectrum.ivar[fitted]
        found |= {"chi2_reduced": float(squares.mean()), "pixels": int(fitted.sum())}
    return found


def _with_total_mass(solution: Solution, scale: FluxScale) -> Solution:
    """The solution with the stellar mass of the whole galaxy, whose draws have the scale's error too."""
    if scale.log_total_ratio is None:
        return solution
    draws, point = dict(solution.quantities), dict(solution.point)
    if (mass := draws.get("log_mass_stellar")) is not None:
        error = (scale.log_total_ratio_error or 0.0) * np.random.default_rng(0).standard_normal(mass.shape)
        draws["log_mass_stellar_total"] = mass + scale.log_total_ratio + error
    if "log_mass_stellar" in point:
        point["log_mass_stellar_total"] = point["log_mass_stellar"] + scale.log_total_ratio
    return solution._replace(quantities=draws, point=point)


def _with_line_quantities(solution: Solution, found: LineDiagnostics) -> Solution:
    """The solution with what the measured lines imply, as draws like its own."""
    made = {name: draws for name in ("sfr_halpha", "balmer_decrement") if (draws := getattr(found, name)) is not None}
    point = solution.point and solution.point | {name: float(np.median(draws)) for name, draws in made.items()}
    if not solution.quantities:
        return solution._replace(point=point)
    shape = solution.quantities["age_mass_gyr"].shape
    quantities = solution.quantities | {name: draws.reshape(shape) for name, draws in made.items()}
    return solution._replace(quantities=quantities, point=point)


def make_result(observations: Observations, recipe: Recipe, solution: Solution) -> FitResult:
    """Everything that a user gets of a fit."""

    def estimate(name: str) -> float:
        return solution.point[name] if solution.point else float(np.median(solution.quantities[name]))

    model, grid, models, spectrum = recipe.model, recipe.grids.first, solution.models, observations.spectrum
    scope, given = scope_of(observations, model, grid), observations.photometry
    if observations.redshift_range is not None and given is not None:
        there = replace(given, redshift=float(solution.best["redshift"]))
        observations = replace(observations, photometry=there, redshift_range=None)
    has_nucleus = any(
        not isinstance(extra, Screen | Gas | DraineLi | ModifiedBlackBody) for extra in scope.parameters.galaxy.extras
    )
    distance_mpc = age_and_distance(observations, model)[1] if observations.has_distance else None
    diagnostics: dict[str, Any] = dict.fromkeys(DIAGNOSTICS)
    diagnostics |= solution.diagnostics | _goodness(observations, solution)
    doubts = [] if diagnostics["converged"] else [cautions.not_converged(diagnostics)]
    doubts += [*solution.doubts, *cautions.about_fit(observations, diagnostics)]
    doubts += cautions.about_redshift(solution)
    lines = scale = found = None
    if spectrum is not None and observations.photometry is None:
        scale = flux_scale(spectrum, observations.total_magnitude)
        solution, doubts = _with_total_mass(solution, scale), [*doubts, *scale.cautions]
    if spectrum is not None:
        doubts += [
            *spectrum.warnings,
            *cautions.about_spectrum(observations, model, recipe.grids, solution, estimate("sigma_kms")),
            *about_a_nucleus(spectrum, solution, estimate("redshift"), has_nucleus),
        ]
    if spectrum is not None and model.fit_lines:
        scatter = math.sqrt(max(diagnostics["chi2_reduced"], 1e-4))
        lines = fit_emission_lines(
            spectrum,
            models["continuum"],
            redshift=estimate("redshift"),
            ebv=observations.ebv,
            continuum_draws=models.get("continuum_draws"),
            noise_scale=scatter if recipe.method == "nnls" else estimate("noise_scale"),
        )
        found = diagnose_lines(
            lines,
            distance_mpc=distance_mpc if spectrum.flux_calibrated else None,
            seed=observations.random_numbers(recipe.seed),
            draws=solution.quantities["age_mass_gyr"].size if solution.quantities else _LINE_DRAWS,
        )
        solution = _with_line_quantities(solution, found)
        if model.balmer_lines and found.bpt_class not in (None, "star-forming"):
            text = f"The BPT class is {found.bpt_class}, but balmer_lines takes all of the lines for young stars' work."
            doubts.append(Caution("lines_not_stellar", text))
    (of_history, remarks), (of_parts, on_parts) = (
        about_the_history(solution),
        cautions.about_components(observations, model, scope),
    )
    doubts += [*of_history, *of_parts, *cautions.about_grid(grid, solution), *cautions.about_priors(solution)]
    settings = {
        "seed": recipe.seed,
        "draws": recipe.draws,
        "effort": recipe.effort,
        "exact": recipe.exact,
        "ebv": float(observations.ebv),
        "redshift": observations.redshift,
        "distance_mpc": distance_mpc,
        "left_out": sorted(scope.without),
        "priors": priors_to_table(solution.priors),
        "physics_revision": PHYSICS_REVISION,
        "grid": asdict(grid.provenance),
    }
    return FitResult(
        name=observations.name,
        method=recipe.method,
        draws=solution.quantities,
        parameters=solution.parameters,
        point=solution.point,
        diagnostics={name: None if value == math.inf else value for name, value in diagnostics.items()},
        warnings=tuple(doubts),
        notes=(
            *cautions.notes(observations, grid, diagnostics, scale),
            *remarks,
            *on_parts,
            *recipe.grids.notes,
            *(() if found is None else found.notes),
            *cautions.seldom_measured(solution),
        ),
        spectrum=spectrum,
        photometry=given,
        continuum=models.get("continuum"),
        polynomial=models.get("polynomial"),
        model_error=models.get("model_error"),
        line_model=None if lines is None else lines.model,
        fitted=models.get("fitted"),
        model_photometry_ujy=models.get("photometry"),
        model_photometry_error_ujy=models.get("photometry_error"),
        components={name.removeprefix(PART): part for name, part in models.items() if name.startswith(PART)},
        redshift_edges=models.get("redshift_edges"),
        redshift_density=models.get("redshift_density"),
        lines=None if lines is None or found is None else lines.summary() | {"bpt_class": found.bpt_class},
        history=solution.history,
        best=solution.best,
        _stand_ins=stand_in_table(model, solution.best, solution.history, scope.without, grid),
        model=model,
        settings=settings,
        versions=dict(package_versions()),
    )
