"""From a method's draws to its `Solution`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dsps_bc.fitting.model.blueprint import Parameters
from dsps_bc.fitting.posterior.draws import ASSESSED_AT_ONCE, MODEL_DRAWS, Assessment, predict, spectrum_parts
from dsps_bc.fitting.posterior.linearised import linearise
from dsps_bc.fitting.posterior.problem import Problem
from dsps_bc.fitting.posterior.setup import Setup
from dsps_bc.fitting.report.history import history_times
from dsps_bc.fitting.report.quantities import PART, STANDARD, Arrays, Solution, reported, unknowable
from dsps_bc.fitting.terms.photometry import PhotometryTerm
from dsps_bc.numerics.compiling import compiled
from dsps_bc.samplers.steps import Step, Steps, foreseen

_LABEL = "Making the best model"
_DENSITY_STEP = 0.005  # in ln(1 + redshift)


def _shares(problem: Problem, parameters: Parameters) -> tuple[Array | None, Array, Array]:
    """For each draw, any bins' edges, and the share of the mass on each source and on each metallicity."""

    def one(parameters: Parameters) -> tuple[Array | None, Array, Array]:
        there = problem.at(parameters)
        axes, edges = there.space.probe.axes, there.blueprint.free_bins
        masses = axes.masses(there.blueprint.build(parameters))
        by_node = masses.sum(axis=1).reshape(-1, axes.metallicity.size).sum(axis=0)
        return None if edges is None else jnp.asarray(edges), masses.sum(axis=0), by_node

    return jax.vmap(one)(parameters)


def _histories(problem: Problem, parameters: Arrays, thinned: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each draw's edges and the share of its mass between them; and that on each metallicity, for the thinned ones."""
    count = len(parameters["log_mass_formed"])
    own_edges_or_ages = problem.epochs is not None or problem.blueprint.free_bins is None
    rows = np.arange(count) if own_edges_or_ages else thinned
    batches = np.resize(rows, (-(-rows.size // ASSESSED_AT_ONCE), ASSESSED_AT_ONCE))
    parts = [
        compiled(_shares)(problem, {name: values[batch] for name, values in parameters.items()}) for batch in batches
    ]
    edges, by_source, by_node = jax.tree.map(lambda *each: np.concatenate(each, dtype=np.float64)[:count], *parts)
    by_node = by_node[thinned] if own_edges_or_ages else by_node
    if edges is not None:
        edges = np.resize(edges, (count, edges.shape[1]))
        masses = parameters["sfr_fractions"] * np.diff(edges)
        return edges, masses / masses.sum(axis=1, keepdims=True), by_node
    # A grid's ages, in bins of about 0.2 dex.
    nodes = np.asarray(problem.space.probe.axes.age_gyr, dtype=np.float64)
    between = np.concatenate([[0.0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])
    wanted = np.concatenate([[0.0], np.geomspace(0.01, 1, 10, endpoint=False), np.arange(1.0, 21.0)])
    cuts = np.unique(np.append(np.searchsorted(between, wanted).clip(0, nodes.size), nodes.size))
    return np.tile(between[cuts], (count, 1)), np.add.reduceat(by_source, cuts[:-1], axis=1).clip(0), by_node


def _redshift_density(draws: np.ndarray, span: tuple[float, float]) -> Arrays:
    """The draws' histogram, on redshifts that depend only on the prior's range."""
    low, high = np.log1p(span)
    edges = np.expm1(np.linspace(low, high, max(round((high - low) / _DENSITY_STEP), 50) + 1))
    density = np.histogram(np.clip(draws, edges[0], edges[-1]), edges, density=True)[0]
    return {"redshift_edges": edges, "redshift_density": density}


def _of_the_spectrum(setup: Setup, best: np.ndarray, calibrated: np.ndarray, factor: np.ndarray) -> Steps[Arrays]:
    pixels, term = setup.pixels, setup.problem.terms[0]
    assert pixels is not None
    parts = (yield Step(_LABEL, spectrum_parts, (setup.problem, best))) if term.basis.emitters else {}
    parts = {name: pixels.from_slots(np.asarray(part) * factor) * pixels.unit for name, part in parts.items()}
    spectra = pixels.from_slots(calibrated) * pixels.unit - parts.get("lines", 0.0)
    return {PART + name: part for name, part in parts.items()} | {
        "continuum": spectra[0],
        "continuum_draws": spectra[1:],
        "polynomial": pixels.from_slots(factor),
        "model_error": pixels.from_slots(term.noise.model_error()) * pixels.unit,
        "fitted": setup.fitted_pixels(),
    }


def foresee_conclusion(setup: Setup) -> Steps[None]:
    """Give notice of the steps of `conclude`."""
    problem, position = setup.problem, setup.starts[0]
    yield foreseen(predict, problem, np.tile(position, (1 + MODEL_DRAWS, 1)))
    if setup.pixels is not None and problem.terms[0].basis.emitters:
        yield foreseen(spectrum_parts, problem, position)
    yield foreseen(linearise, problem, position)


def conclude(setup: Setup, draws: Assessment, best: np.ndarray, diagnostics: dict[str, Any]) -> Steps[Solution]:
    """The solution, from draws of shape (chain, draw) on the host and the position of the best model."""
    flat = jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:]), draws)

    def evenly(count: int) -> np.ndarray:
        return np.linspace(0, len(flat.position) - 1, count).astype(int)

    problem, positions = setup.problem, np.vstack([best, flat.position[evenly(MODEL_DRAWS)]]).astype(np.float64)
    at_positions, predicted = jax.device_get((yield Step(_LABEL, predict, (problem, positions))))
    best_values = {name: values[0].astype(np.float64) for name, values in at_positions.items()}
    there = compiled(Problem.at)(problem, best_values) if problem.epochs is not None else problem
    models = {}
    if setup.pixels is not None:
        models |= yield from _of_the_spectrum(setup, best, predicted[0][0], predicted[0][1][0])
    if (bands := setup.bands) is not None:
        term = there.terms[-1]
        assert isinstance(term, PhotometryTerm)
        models["photometry"] = bands.given(predicted[-1][0][0])
        models["photometry_error"] = np.where(bands.used[bands.places], bands.given(term.width), np.nan)
    unreported = problem.space.fixed.keys() - set(STANDARD) | set(unknowable(setup.observations))
    quantities, parameters = (
        {name: np.asarray(values) for name, values in found.items() if name not in unreported}
        for found in (reported(setup.observations, draws.parameters, draws.derived), draws.parameters)
    )

    edges, fractions, by_node = _histories(problem, flat.parameters, thinned := evenly(ASSESSED_AT_ONCE))
    shape = quantities["age_mass_gyr"].shape
    quantities |= {name: values.reshape(shape) for name, values in history_times(edges, fractions).items()}
    history = {
        "edges_gyr": edges[0]
        if there.blueprint.free_bins is None
        else np.asarray(there.blueprint.free_bins, np.float64),
        "mass_fractions": fractions[thinned],
        "metallicity": np.asarray(problem.space.probe.axes.metallicity, dtype=np.float64),
        "metallicity_fractions": by_node,
    }
    if "log_mass_formed" in quantities:
        history["log_mass_formed"] = flat.parameters["log_mass_formed"][thinned]
    if (span := setup.observations.redshift_range) is not None:
        models |= _redshift_density(quantities["redshift"], span)
    linear = jax.device_get((yield Step(_LABEL, linearise, (problem, best))))
    doubts, unit = () if bands is None else bands.cautions, float(there.space.log_mass_unit)
    return Solution(
        quantities, parameters, {}, diagnostics, models, history, best_values, setup.priors, doubts, linear, unit
    )
