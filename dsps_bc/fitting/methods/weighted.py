"""The posterior of bands alone by importance sampling, which needs no chain to travel between its peaks."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from dsps_bc.fitting.methods.conclusion import conclude
from dsps_bc.fitting.methods.runs import CHAINS, mixing_of
from dsps_bc.fitting.posterior.draws import ASSESSED_AT_ONCE, Assessment
from dsps_bc.fitting.posterior.problem import Problem
from dsps_bc.fitting.posterior.search import find_modes, locate, region_near
from dsps_bc.fitting.posterior.setup import Setup
from dsps_bc.fitting.posterior.unit_prior import UnitPrior
from dsps_bc.fitting.report import cautions
from dsps_bc.fitting.report.quantities import Solution
from dsps_bc.numerics.compiling import long_loops
from dsps_bc.samplers import diagnostics as checks
from dsps_bc.samplers.importance import ImportanceSampler, worth
from dsps_bc.samplers.steps import Step, Steps, foreseen

_DRAWS = 2000
_TABLES_AT_ONCE = 16  # each draw has that of its own redshift
_WORTH_PER_DRAW = 0.55
_MOST_BATCHES = 70
_MOST_BATCHES_IN_REDSHIFT = 150  # chains, which would take over, are slower there


def suits(setup: Setup) -> bool:
    """Whether the data are bands alone, and every parameter has a prior to draw from."""
    space = setup.problem.space
    return setup.pixels is None and bool(space.mass_prior[1] > 0) and bool(space.names)


@long_loops
@jax.jit
def _completed(problem: Problem, drawn: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    """All the parameters of draws, and their quantities."""

    def one(own: dict[str, Array]) -> tuple[dict[str, Any], dict[str, Array]]:
        return (whole := problem.space.fixed | own), problem.quantities(whole)

    return jax.lax.map(one, drawn, batch_size=ASSESSED_AT_ONCE if problem.epochs is None else _TABLES_AT_ONCE)


def _assessed(problem: Problem, drawn: dict[str, np.ndarray], chosen: np.ndarray) -> Steps[tuple[dict, dict]]:
    parts = []
    for rows in chosen.reshape(-1, ASSESSED_AT_ONCE):
        parts.append(
            (yield Step("Sampling", _completed, (problem, {name: each[rows] for name, each in drawn.items()})))
        )
    return jax.tree.map(lambda *each: np.concatenate(each).reshape(CHAINS, -1, *each[0].shape[1:]), *parts)


def weighted_posterior(
    setup: Setup, random: np.random.Generator, *, draws: int | None, effort: int
) -> Steps[Solution | None]:
    """The posterior; or None, if it is too narrow for this method.

    Draws are resampled in their order, so R-hat and ESS see what repeats cost, as they do in chains.
    """
    count = ASSESSED_AT_ONCE * math.ceil(max(draws or 0, _DRAWS) / ASSESSED_AT_ONCE)
    yield foreseen(find_modes, setup.problem, setup.starts)
    target, wanted = UnitPrior(setup, random), _WORTH_PER_DRAW * count
    most = effort * (_MOST_BATCHES_IN_REDSHIFT if target.peaks else _MOST_BATCHES) * count // _DRAWS
    sampler = ImportanceSampler(target, target.factors, most, random)
    while True:
        if (points := (yield from sampler.draws(wanted))) is None:
            return None
        (chosen,) = checks.resample(points.log_weight[None], random, count)
        parameters, derived = yield from _assessed(setup.problem, points.payload, chosen)
        if (mixing := mixing_of(setup, parameters, derived)).good:
            break
        wanted = 1.1 * worth(points)

    doubts = ()
    if target.peaks:
        strata = target.strata(points.payload)[chosen]
        present, shares = np.unique(strata, return_counts=True)
        peaks = [{"redshift": points.payload["redshift"][chosen][strata == each]} for each in present]
        doubts = tuple(cautions.several_peaks(peaks, shares / count))
        highest = shares.argmax()
        peak = target.peaks[present[highest]]._replace(redshift=float(np.median(peaks[highest]["redshift"])))
        if (region := (yield from region_near(setup, peak))) is None:
            return None
        best = np.asarray(region.mode.position)
    else:
        best = np.asarray((yield from locate(setup))[1].position)
    diagnostics = mixing._asdict() | {
        "divergences": 0,
        "converged": True,
        "draws": count,
        "steps_per_draw": sampler.batches * target.factors[0].batch / count,
        "reweighting_efficiency": worth(points) / len(points.kin),
        "likelihood": "exact",
        "discarded_runs": 0,
    }
    # Only a spectrum's models are made from the draws' positions.
    positions = np.broadcast_to(best, (CHAINS, count // CHAINS, best.size))
    solution = yield from conclude(
        setup, Assessment(parameters, derived, positions, positions[..., 0]), best, diagnostics
    )
    return solution._replace(doubts=(*solution.doubts, *doubts))
