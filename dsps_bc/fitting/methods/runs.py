"""Chains on one peak's compressed likelihood, run until they have converged, and checked against the exact one."""

import itertools
import math
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from dsps_bc.fitting.posterior.draws import ASSESSED_AT_ONCE, Assessment, assess
from dsps_bc.fitting.posterior.problem import Problem, compress
from dsps_bc.fitting.posterior.setup import Setup
from dsps_bc.fitting.report.quantities import reported
from dsps_bc.numerics.arrays import AnyArray
from dsps_bc.numerics.compiling import long_loops
from dsps_bc.samplers import diagnostics as checks
from dsps_bc.samplers.chains import Block, Chains, Target, advance, new_key, positions, start_chains, tune
from dsps_bc.samplers.flow import Flow, laplace_flow, moments_of, rewhitened
from dsps_bc.samplers.mode import Mode
from dsps_bc.samplers.nuts import advance_nuts
from dsps_bc.samplers.steps import Step, Steps, foreseen

Likelihood = Literal["compressed", "exact", "moped"]

CHAINS = 4
_BLOCK = ASSESSED_AT_ONCE // CHAINS
_MOVES = 2  # for each draw, because the exact likelihood of a draw costs as much as ten steps
_LEAST_BLOCKS = 3
_MOST_BLOCKS = 50
_MOST_STEPS = 500_000  # leapfrog steps in one run, over all chains
_RESTARTS = 3
_LEAST_ESS_PER_DRAW = 0.04
_REGION_DRAWS = 100
_ACCEPTANCES = (0.82, 0.93, 0.98)
_ACCEPTANCES_OF_BANDS = (0.9, 0.95, 0.98)  # their posteriors are more curved, and longer steps diverge
_LONGEST = 3.5
_SHORTEST_SHARE = 0.3
_GOOD_EFFICIENCY = 0.6
_LEAST_EFFICIENCY = 0.3


class Sample(NamedTuple):
    """Draws of one peak, of shape (chain, draw), with the whitened variables and the flow that made them."""

    draws: Assessment
    whitened: Float[np.ndarray, "chain draw coordinate"]
    flow: Flow
    diagnostics: dict[str, Any]


class _Plan(NamedTuple):
    acceptance: float
    least_blocks: int
    effort: int
    reweight: bool
    may_restart: bool
    longest: float | None
    """The longest trajectory, in whitened variables. None leaves that to NUTS."""


class _Run(NamedTuple):
    """Arrays start with (chain, draw). `draws` and `kept_whitened` are reweighted."""

    draws: Assessment
    kept_whitened: Float[np.ndarray, "chain draw coordinate"]
    whitened: Float[np.ndarray, "chain draw coordinate"]
    position: Float[np.ndarray, "chain draw coordinate"]
    diagnostics: dict[str, Any]
    diverges: bool

    @property
    def efficiency(self) -> float:
        return self.diagnostics["reweighting_efficiency"]


def _compressing(setup: Setup, region: AnyArray, moped_at: Array | None) -> Step:
    return Step("Compressing the spectrum", compress, (setup.problem, region, moped_at))


def _tuned(target: Target, random: np.random.Generator) -> Steps[Target]:
    flow = yield Step("Learning the posterior's shape", tune, (target, new_key(random)))
    return eqx.tree_at(lambda t: t.flow, target, flow)


@long_loops
@jax.jit
def _advance_with_quadrature(arguments: tuple[Any, ...]) -> tuple[Chains, Block]:
    return advance(*arguments)


def _moving(
    label: str,
    target: Target,
    chains: Chains,
    gains: np.ndarray,
    plan: tuple[float, float],
    random: np.random.Generator,
) -> Step:
    """The step that advances the chains. The plan is the acceptance and the longest trajectory."""
    acceptance, longest = plan
    lengths = longest * random.uniform(_SHORTEST_SHARE, 1, (_BLOCK, _MOVES))
    if gains.any():  # new chains take any first move, and their steps are not tuned yet
        lengths *= np.linspace(0, 1, _BLOCK)[:, None]
    arguments = (target, chains, new_key(random), lengths, gains, np.asarray(acceptance))
    assert isinstance(target.density, Problem)
    if target.density.space.probe.axes.age_gyr is None:
        return Step(label, advance, arguments)
    return Step(label, _advance_with_quadrature, (arguments,))


def make_target(
    setup: Setup, mode: Mode, likelihood: Likelihood, random: np.random.Generator, *, to_sample: bool = False
) -> Steps[Target]:
    """The compression and the flow. Each is made twice, because each needs the other."""
    flow = yield Step("Finding the best fit", laplace_flow, (setup.problem.walls, mode.position, mode.precision))
    target, centres = Target(setup.problem, flow), np.zeros((ASSESSED_AT_ONCE, mode.position.size), flow.mode.dtype)
    if to_sample:
        yield foreseen(assess, setup.problem, flow, centres)
    for _ in range(2):
        if setup.problem.compressible:
            whitened = 1.2 * random.standard_normal((_REGION_DRAWS, mode.position.size))
            region = yield Step("Compressing the spectrum", positions, (target.flow, whitened))
            compressed = yield _compressing(setup, region, mode.position if likelihood == "moped" else None)
            target = Target(compressed, target.flow)
        if to_sample and likelihood != "exact":
            chains, spare = start_chains(centres[:CHAINS]), np.random.default_rng(0)
            yield _moving("", target, chains, np.zeros(_BLOCK), (1.0, 0.0), spare)._replace(needed=False)
        target = yield from _tuned(target, random)
    return Target(setup.problem, target.flow) if likelihood == "exact" else target


def _by_chain(blocks: list[Any]) -> Any:
    """Join pytrees whose leaves start with (draw, chain)."""
    return jax.tree.map(lambda *parts: np.concatenate(parts).swapaxes(0, 1), *blocks)


def mixing_of(setup: Setup, parameters: dict[str, Any], derived: dict[str, Any]) -> checks.Mixing:
    """That of every reported quantity and age bin."""
    by_bin = (values for values in parameters.values() if np.ndim(values) > 2)
    return checks.mixing([*reported(setup.observations, parameters, derived).values(), *by_bin])


def _judge(setup: Setup, block: Block, draws: Assessment, reweight: bool, random: np.random.Generator) -> _Run:
    log_weights = np.asarray(block.potential, dtype=np.float64) - np.asarray(draws.potential)
    efficiency, position = checks.efficiency(log_weights), np.asarray(draws.position)
    kept = whitened = np.asarray(block.whitened)
    if reweight:
        chosen = (np.arange(CHAINS)[:, None], checks.resample(log_weights, random))
        draws, kept = jax.tree.map(lambda values: values[chosen], (draws, whitened))
    mixing = mixing_of(setup, draws.parameters, draws.derived)
    divergences = int(block.diverging.sum())
    diverges = divergences >= checks.MAX_DIVERGENT_FRACTION * block.diverging.size
    trusted = efficiency >= _LEAST_EFFICIENCY if reweight else efficiency > 0
    diagnostics = mixing._asdict() | {
        "divergences": divergences,
        "converged": mixing.good and not diverges and trusted,
        "draws": block.diverging.size,
        "steps_per_draw": float(block.steps.mean()),
        "reweighting_efficiency": efficiency,
    }
    return _Run(draws, kept, whitened, position, diagnostics, diverges)


def _needs_new_start(run: _Run, reweight: bool) -> bool:
    """Whether changing the sampler's settings is likely to be quicker than drawing on."""
    sluggish = run.diagnostics["ess_min"] < _LEAST_ESS_PER_DRAW * run.diagnostics["draws"]
    return run.diverges or sluggish or (reweight and run.efficiency < _GOOD_EFFICIENCY)


def _sample(
    setup: Setup,
    target: Target,
    starts: Float[np.ndarray, "chain coordinate"],
    random: np.random.Generator,
    plan: _Plan,
) -> Steps[_Run]:
    """Warm up, then draw until converged, or until the plan says to stop."""

    def advancing(label: str, chains: Chains, gains: np.ndarray) -> Step:
        if plan.longest is None:
            keys = random.integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
            return Step(label, advance_nuts, (target, chains, keys, gains, np.asarray(plan.acceptance)))
        return _moving(label, target, chains, gains, (plan.acceptance, plan.longest), random)

    boost = math.sqrt((1 - _ACCEPTANCES[0]) / (1 - plan.acceptance))
    chains = start_chains(starts.astype(target.flow.mode.dtype))
    chains, _ = yield advancing("Warming up", chains, boost * 8 / (np.arange(_BLOCK) + 10))
    drawn, assessed, next_check, steps = [], [], plan.least_blocks, 0
    while True:
        chains, block = yield advancing("Sampling", chains, np.zeros(_BLOCK))
        drawn.append(jax.device_get(block))
        whitened = block.whitened.reshape(ASSESSED_AT_ONCE, -1)
        assessment = yield Step("Sampling", assess, (setup.problem, target.flow, whitened))
        assessed.append(jax.tree.map(lambda v: np.asarray(v).reshape(_BLOCK, CHAINS, *v.shape[1:]), assessment))
        steps += int(drawn[-1].steps.sum())
        spent = len(drawn) >= plan.effort * _MOST_BLOCKS or steps >= plan.effort * _MOST_STEPS
        if len(drawn) < plan.least_blocks or (len(drawn) < next_check and not spent):
            continue
        run = _judge(setup, _by_chain(drawn), _by_chain(assessed), plan.reweight, random)
        if run.diagnostics["converged"] or spent or (plan.may_restart and _needs_new_start(run, plan.reweight)):
            return run
        next_check = len(drawn) + max(1, len(drawn) // 4)


def _longest(attempt: int, effort: int, costly: bool) -> float | None:
    """NUTS is the last resort, unless the likelihood is so costly that its waiting would hurt."""
    return None if (effort > 1 or attempt == _RESTARTS) and not costly else _LONGEST


def sample_peak(
    setup: Setup, mode: Mode, random: np.random.Generator, *, likelihood: Likelihood, draws: int | None, effort: int
) -> Steps[Sample]:
    """The posterior around a mode.

    A run that goes badly is discarded, and the next learns from it: its variables are whitened with the draws, its
    steps are smaller if those diverged, and its compression is centred on them, or at last dropped, if the exact
    likelihood disagreed. Trajectories have random lengths; the last attempt, or any with more
    effort, has NUTS choose them.

    Args:
        setup: The problem.
        mode: Where the chains start.
        random: The source of all random numbers.
        likelihood: What the sampler sees. Only "compressed" is reweighted.
        draws: The least number of draws, over all chains.
        effort: 1, or more for smaller steps and runs that many times longer.
    """
    target = yield from make_target(setup, mode, likelihood, random, to_sample=effort == 1)
    # Starts are spread more widely than the posterior, so that R-hat has something to find.
    starts = 1.3 * random.standard_normal((CHAINS, mode.position.size))
    least = _LEAST_BLOCKS if draws is None else math.ceil(draws / ASSESSED_AT_ONCE)
    caution = min(effort - 1, 1)
    for attempt in itertools.count():
        exact = target.density is setup.problem
        reweight = likelihood == "compressed" and not exact
        plan = _Plan(
            (_ACCEPTANCES if setup.problem.compressible else _ACCEPTANCES_OF_BANDS)[caution],
            least,
            effort,
            reweight,
            attempt < _RESTARTS,
            _longest(attempt, effort, exact and setup.pixels is not None),
        )
        run = yield from _sample(setup, target, starts, random, plan)
        if run.diagnostics["converged"] or not (plan.may_restart and _needs_new_start(run, reweight)):
            diagnostics = run.diagnostics | {"likelihood": "exact" if exact else likelihood, "discarded_runs": attempt}
            return Sample(run.draws, run.kept_whitened, target.flow, diagnostics)
        if attempt == 0:
            walls = setup.problem.walls
            flow = yield Step("Learning the posterior's shape", laplace_flow, (walls, *moments_of(walls, run.position)))
            flow = (yield from _tuned(Target(target.density, flow), random)).flow
            starts = random.standard_normal(starts.shape)
        else:
            flow, whitened = rewhitened(target.flow, run.whitened)
            starts = whitened[:, -1]
        caution = min(caution + run.diverges, len(_ACCEPTANCES) - 1)
        density = target.density
        if reweight and run.efficiency < _LEAST_EFFICIENCY and attempt == _RESTARTS - 1:
            density = setup.problem
        elif reweight:
            region = random.choice(run.position.reshape(-1, starts.shape[1]), _REGION_DRAWS, replace=False)
            density = yield _compressing(setup, region, None)
        target = Target(density, flow)
    raise AssertionError
