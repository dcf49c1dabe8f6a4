"""The posterior of bands alone, in variables whose prior is a unit Gaussian: the target of importance sampling."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr, softmax

from dsps_bc.fitting.posterior.pairing import Pool, choose_histories
from dsps_bc.fitting.posterior.problem import Problem
from dsps_bc.fitting.posterior.redshift_scan import Candidate, candidates, library_density
from dsps_bc.fitting.posterior.setup import Setup
from dsps_bc.fitting.terms.photometry import PhotometryTerm
from dsps_bc.numerics.compiling import long_loops
from dsps_bc.numerics.priors import Prior
from dsps_bc.samplers.importance import Draws
from dsps_bc.samplers.mixture import Factor, Points
from dsps_bc.samplers.steps import Step, Steps

_DRAWS = 4096
_DRAWS_TO_PAIR = 512
_HISTORIES = 4096
_AT_ONCE = 256
_TABLE_FLOATS_AT_ONCE = 500_000  # each draw has a table of its own redshift, and they should fit in a cache
_MASS_INFLATION = 1.15
_MASSES_FROM_THE_PRIOR = 0.03
_REDSHIFTS_FROM_THE_PRIOR = 0.2
_PROBABILITIES = np.linspace(0, 1, 4001)


@long_loops
@jax.jit
def weigh(
    problem: Problem, drawn: dict[str, Array], for_mass: Float[Array, "draw 2"]
) -> tuple[Float[Array, " draw"], dict[str, Array]]:
    """Each draw's parameters, and ln of its likelihood times whatever of its prior it was not drawn from.

    The mass is drawn here, from a normal and a uniform number: near the one that fits, or now and then from its prior.
    """

    def one(draw: tuple[dict[str, Any], Array]) -> tuple[Array, dict[str, Any]]:
        own, (normal, uniform) = draw
        there = problem.at(own)
        space, (term,) = there.space, there.terms
        assert isinstance(term, PhotometryTerm)
        log_factor = 0.0 if problem.epochs is None else problem.epochs.log_prior(space.fixed | own)
        model = there.bands_of_unit_mass(own)

        best, error = term.best_factor(model)
        centre, width = (space.mass_prior[0] - space.log_mass_unit) * math.log(10), math.log(10) / space.mass_prior[1]
        error = _MASS_INFLATION * error
        log_mass = jnp.where(uniform < _MASSES_FROM_THE_PRIOR, centre + width * normal, best + error * normal)
        near, prior = (jax.scipy.stats.norm.logpdf(log_mass, *each) for each in ((best, error), (centre, width)))
        proposal = jnp.logaddexp(near + math.log1p(-_MASSES_FROM_THE_PRIOR), prior + math.log(_MASSES_FROM_THE_PRIOR))
        own = own | {"log_mass_formed": space.log_mass_unit + log_mass / math.log(10)}
        return log_factor + prior - proposal - term.misfit_of(model * jnp.exp(log_mass)).value, own

    table = 1 if problem.epochs is None else sum(block.size for block in problem.terms[0].basis.blocks)
    at_once = 2 ** int(math.log2(np.clip(_TABLE_FLOATS_AT_ONCE / table, 16, _AT_ONCE)))
    return jax.lax.map(one, (drawn, for_mass), batch_size=at_once)


class UnitPrior:
    """The first factor holds the free scalars. Any second has a number for each age bin, and a family as its label.

    Attributes:
        peaks: With a free redshift, the ranges that may each hold a peak. They are the strata.
    """

    def __init__(self, setup: Setup, random: np.random.Generator) -> None:
        self._setup, self._random, space = setup, random, setup.problem.space
        self._split = next(
            (space.names.index(name) for name in ("redshift", "age_gyr", "tau_v") if name in space.names), 0
        )
        self.factors = [Factor(len(space.names), 1, self._split, _DRAWS)]
        if space.history_prior is not None:
            self.factors = [
                self.factors[0]._replace(batch=_DRAWS_TO_PAIR),
                Factor(space.lights, space.history_prior.families, None, _HISTORIES),
            ]
        self.peaks: list[Candidate] = []
        if setup.table is not None:
            # Redshifts are drawn mostly where the library fits, so that no narrow peak goes unseen.
            nodes, density = setup.table.redshifts, library_density(setup)
            self.peaks = candidates(density, nodes)
            inner = np.interp((nodes[1:] + nodes[:-1]) / 2, self._quantile("redshift", _PROBABILITIES), _PROBABILITIES)
            self._prior_edges = np.concatenate([[0.0], inner, [1.0]])
            likely = gaussian_filter1d(softmax(density / 2), 1.5, mode="reflect")
            shares = (1 - _REDSHIFTS_FROM_THE_PRIOR) * likely + _REDSHIFTS_FROM_THE_PRIOR * np.diff(self._prior_edges)
            self._drawn_edges = np.append(0.0, (shares + 1e-12).cumsum())

    def _quantile(self, name: str, probability: np.ndarray) -> np.ndarray:
        prior = self._setup.priors[name]
        assert isinstance(prior, Prior)
        return prior.quantile(probability)

    def strata(self, parameters: dict[str, np.ndarray]) -> np.ndarray:
        """The peak that each draw belongs to."""
        return np.searchsorted([peak.low for peak in self.peaks[1:]], parameters["redshift"])

    def _scalars(self, points: Points) -> tuple[Points, dict[str, np.ndarray]]:
        """The points, weighted as the prior and in order of any free redshift, and their parameters."""
        space = self._setup.problem.space
        if self.peaks:
            order = np.argsort(points.vector[:, self._split])
            points = Points(*(values[order] for values in points))
        names, probability = np.array(space.names), ndtr(points.vector)
        if self.peaks:
            drawn = probability[:, self._split].copy()
            step = np.searchsorted(self._drawn_edges, drawn).clip(1, self._drawn_edges.size - 1) - 1
            probability[:, self._split] = np.interp(drawn, self._drawn_edges, self._prior_edges)
            log_excess = np.log((np.diff(self._prior_edges) + 1e-300) / np.diff(self._drawn_edges))[step]
            points = points._replace(log_weight=points.log_weight + log_excess)
        scalars = {name: self._quantile(name, probability[:, names == name]) for name in dict.fromkeys(space.names)}
        scalars = {name: values[:, 0] if values.shape[1] == 1 else values for name, values in scalars.items()}
        if self.peaks:
            points = points._replace(stratum=self.strata(scalars))
            scalars |= dict.fromkeys(space.redshifts, scalars["redshift"])
        return points, scalars

    def __call__(self, factors: Sequence[Points]) -> Steps[tuple[Sequence[Points], Draws]]:
        """An `importance.Evaluate`, which keeps the parameters."""
        (points, drawn), problem, count = self._scalars(factors[0]), self._setup.problem, len(factors[0].label)
        log_weight, kin, others = points.log_weight, np.arange(count), []
        for histories in factors[1:]:
            pool = Pool(histories.label, histories.vector, histories.log_weight)
            arguments = (problem, drawn, log_weight, pool, self._random.random((count, 2)))
            choice, by_history = jax.device_get((yield Step("Sampling", choose_histories, arguments)))
            log_weight, kin = log_weight + choice.log_weight, choice.history
            drawn, others = drawn | {"sfr_fractions": choice.sfr_fractions}, [histories._replace(log_weight=by_history)]
        for_mass = np.column_stack([self._random.standard_normal(count), self._random.random(count)])
        log_factor, parameters = jax.device_get((yield Step("Sampling", weigh, (problem, drawn, for_mass))))
        log_weight = log_weight + log_factor
        return [points._replace(log_weight=log_weight), *others], Draws(log_weight, kin, parameters)
