"""What is computed for each draw: its parameters, its quantities, its exact likelihood, its models of the data."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from dsps_bc.fitting.posterior.problem import Problem
from dsps_bc.fitting.terms.spectrum import SpectrumTerm
from dsps_bc.numerics.arrays import AnyArray
from dsps_bc.numerics.compiling import long_loops
from dsps_bc.samplers.density import Position
from dsps_bc.samplers.flow import Flow

ASSESSED_AT_ONCE = 400
MODEL_DRAWS = 32
_DRAWS_AT_ONCE = 20  # their spectra fit in a processor's cache


class Assessment(NamedTuple):
    parameters: dict[str, Any]
    derived: dict[str, Any]
    position: Float[AnyArray, "*draw coordinate"]
    potential: Float[AnyArray, "*draw"]


@jax.jit
def describe(problem: Problem, flow: Flow, whitened: Float[Array, "draw coordinate"]) -> Assessment:
    """The parameters and derived quantities of draws, and the prior's part of their potential."""

    def one(draw: Position) -> Assessment:
        position, log_jacobian = flow(draw)
        parameters, log_prior = problem.unpack(position)
        return Assessment(parameters, problem.quantities(parameters), position, -log_prior - log_jacobian)

    return jax.vmap(one)(whitened)


@long_loops
@jax.jit
def assess(problem: Problem, flow: Flow, whitened: Float[Array, "draw coordinate"]) -> Assessment:
    """`describe`, with the exact likelihood added to the potential."""

    def misfit_of(parameters: dict[str, Array]) -> Array:
        # Fixed values are put back as single numbers, so that what depends only on them is computed once.
        return problem.misfit(parameters | problem.space.fixed).value  # pyright: ignore[reportArgumentType]

    draws = describe(problem, flow, whitened)
    misfit = jax.lax.map(misfit_of, draws.parameters, batch_size=_DRAWS_AT_ONCE)
    return draws._replace(potential=draws.potential + misfit)


@jax.jit
def predict(
    problem: Problem, chosen: Float[Array, "draw coordinate"]
) -> tuple[dict[str, Array], list[tuple[Array, ...]]]:
    """The parameters at some positions, and each term's model: for a spectrum, calibrated and with its calibration."""

    def one(position: Position) -> tuple[dict[str, Array], list[tuple[Array, ...]]]:
        parameters = problem.unpack(position)[0]
        there = problem.at(parameters)
        galaxy = there.blueprint.build(parameters)
        return parameters, [
            term.calibrated(galaxy, parameters)
            if isinstance(term, SpectrumTerm)
            else (term.predict(galaxy, parameters),)
            for term in there.terms
        ]

    return jax.vmap(one)(chosen)


@jax.jit
def spectrum_parts(problem: Problem, position: Position) -> dict[str, Array]:
    """`SpectrumTerm.parts` of the first term."""
    parameters, term = problem.unpack(position)[0], problem.terms[0]
    assert isinstance(term, SpectrumTerm)
    return term.parts(problem.blueprint.build(parameters), parameters)
