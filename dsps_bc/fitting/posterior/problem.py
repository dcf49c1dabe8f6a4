"""One galaxy's priors and data as a pytree: the density that every method with a prior explores."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dsps_bc.fitting.model.blueprint import Blueprint, Parameters
from dsps_bc.fitting.posterior.history_prior import HistoryPrior
from dsps_bc.fitting.posterior.rest_frame import RestFrame
from dsps_bc.fitting.posterior.space import Space
from dsps_bc.fitting.terms.base import Term
from dsps_bc.fitting.terms.compressed import compress_spectrum
from dsps_bc.fitting.terms.spectrum import SpectrumTerm
from dsps_bc.galaxy.basis import Basis
from dsps_bc.galaxy.gas import Gas
from dsps_bc.galaxy.line_light import escaping_lines
from dsps_bc.numerics.arrays import AnyArray, Scalar
from dsps_bc.samplers.density import Misfit, Position, Walls

_AGE_SOFTNESS = 0.02


class Epoch(NamedTuple):
    """All that changes with the redshift in a problem of bands alone."""

    edges_gyr: Any
    history_prior: HistoryPrior | None
    probe: Basis
    rest: RestFrame | None
    basis: Basis
    width: Any
    log_mass_unit: Any
    """Less 2 log10 of the redshift, which leaves it smooth."""
    oldest_gyr: Any
    log_age_share: Any
    """ln of the part of the priors on ages that lies below `oldest_gyr`."""


class Epochs(eqx.Module):
    """An `Epoch` at each of evenly spaced values of ln(1 + redshift), along a first axis."""

    log_stretch: Float[AnyArray, " node"]
    table: Epoch
    ages: tuple[str, ...] = eqx.field(static=True)
    """The parameters that the age of the Universe bounds."""

    def at(self, redshift: Scalar) -> Epoch:
        """Linear between the nodes."""
        nodes = jnp.asarray(self.log_stretch)
        place = (jnp.log1p(redshift) - nodes[0]) / (nodes[-1] - nodes[0]) * (nodes.size - 1)
        index = jnp.clip(jnp.floor(place), 0, nodes.size - 2).astype(int)

        def between(values: AnyArray) -> Array:
            first, second = jax.lax.dynamic_slice_in_dim(values, index, 2)
            return first + (place - index) * (second - first)

        return jax.tree.map(between, self.table)

    def log_prior(self, parameters: Parameters) -> Array:
        """What cuts the priors on ages at the age of the Universe, within 2 % of it."""
        epoch = self.at(parameters["redshift"])
        excess = (jnp.maximum(parameters[name] / epoch.oldest_gyr - 1, 0.0) / _AGE_SOFTNESS for name in self.ages)
        return -epoch.log_age_share - sum(each**2 for each in excess) / 2


class Problem(eqx.Module):
    """Made by `build_problem`. Its shapes depend on the model and the detector's padding, not on the galaxy.

    Methods are jitted so that they are traced once, however many steps and loops use them.
    """

    blueprint: Blueprint
    space: Space
    terms: tuple[Term, ...]
    rest: RestFrame | None = None
    epochs: Epochs | None = None
    """Where the redshift is free. The other fields are then those of the lowest, and `at` gives those of any."""

    @property
    def walls(self) -> Walls:
        return self.space.walls

    @property
    def compressible(self) -> bool:
        return any(isinstance(term, SpectrumTerm) and term.compressible for term in self.terms)

    def with_walls(self, walls: Walls) -> "Problem":
        return replace(self, space=replace(self.space, walls=jax.device_put(walls)))

    def at(self, parameters: Parameters) -> "Problem":
        """The problem at the parameters' redshift."""
        if self.epochs is None:
            return self
        epoch = self.epochs.at(parameters["redshift"])
        unit = epoch.log_mass_unit + 2 * jnp.log10(parameters["redshift"])
        return Problem(
            replace(self.blueprint, free_bins=epoch.edges_gyr),
            replace(self.space, probe=epoch.probe, history_prior=epoch.history_prior, log_mass_unit=unit),
            (replace(self.terms[0], basis=epoch.basis, width=epoch.width, log_mass_unit=unit),),
            epoch.rest,
        )

    def with_noises(self, noises: tuple[Any, ...]) -> "Problem":
        """The problem with another `noise` in each term."""
        return replace(self, terms=tuple(replace(t, noise=noise) for t, noise in zip(self.terms, noises, strict=True)))

    @jax.jit
    def unpack(self, position: Position) -> tuple[dict[str, Array], Array]:
        """The physical parameters, and the log prior density of the position."""
        if self.epochs is None:
            return self.space.unpack(self.blueprint, position)
        there = self.at({"redshift": self.space.scalar(position, "redshift")})
        parameters, log_prior = there.space.unpack(there.blueprint, position)
        return parameters, log_prior + self.epochs.log_prior(parameters)

    def quantities(self, parameters: Parameters) -> dict[str, Array]:
        """What the galaxy has, beyond its parameters."""
        there = self.at(parameters)
        galaxy = there.blueprint.build(parameters)
        found = there.space.probe.quantities(galaxy) | ({} if there.rest is None else there.rest.quantities(galaxy))
        if there.rest is not None and any(isinstance(extra, Gas) for extra in galaxy.extras):
            halpha = escaping_lines(there.space.probe, galaxy)["Halpha"]
            found["log_l_halpha"] = galaxy.log_mass_formed + jnp.log10(jnp.maximum(halpha, 1e-12))
        return found

    def bands_of_unit_mass(self, drawn: Parameters) -> Float[Array, " band"]:
        """The model of bands alone, `at` its redshift, for the free parameters other than the mass."""
        parameters = self.space.fixed | dict(drawn) | {"log_mass_formed": self.space.log_mass_unit}
        return self.terms[0].predict(self.blueprint.build(parameters), parameters)

    @jax.jit
    def misfit(self, parameters: Parameters) -> Misfit:
        """The likelihood of all the data."""
        there = self.at(parameters)
        galaxy = there.blueprint.build(parameters)
        values, residuals = zip(*(term.misfit(galaxy, parameters) for term in there.terms), strict=True)
        return Misfit(jnp.stack(values).sum(), jnp.concatenate(residuals))

    def objective(self, position: Position) -> Misfit:
        """Minus the log posterior density of a position."""
        parameters, log_prior = self.unpack(position)
        # The axes are all equal. As one array, they let the compiler integrate the history once.
        terms = tuple(replace(term, basis=replace(term.basis, axes=self.space.probe.axes)) for term in self.terms)
        misfit = replace(self, terms=terms).misfit(parameters)
        return Misfit(misfit.value - log_prior, misfit.residuals)

    def slopes(self, term: SpectrumTerm, position: Position) -> Float[Array, "direction slot"]:
        """The derivatives of a spectrum's model along the coordinates that change it."""

        def model(position: Position) -> Array:
            parameters = self.unpack(position)[0]
            return term.predict(self.blueprint.build(parameters), parameters)

        seen = [True] * self.space.lights + [name != "noise_scale" for name in self.space.names]
        return jax.jacfwd(model)(position).T[np.array(seen)]


@jax.jit
def compress(problem: Problem, positions: Float[Array, "draw coordinate"], moped_at: Position | None = None) -> Problem:
    """The problem with its spectra compressed for the region that the positions cover, or as MOPED would."""
    best = problem.unpack(positions.mean(axis=0) if moped_at is None else moped_at)[0]
    draws = jax.vmap(lambda position: problem.unpack(position)[0])(positions)

    def compressed(term: SpectrumTerm) -> Term:
        slopes = None if moped_at is None else problem.slopes(term, moped_at)
        return compress_spectrum(term, problem.blueprint, best, draws, slopes)

    return replace(problem, terms=tuple(compressed(t) if isinstance(t, SpectrumTerm) else t for t in problem.terms))
