"""The compiled steps of Hamiltonian Monte Carlo: pure functions of pytrees, which can be vectorised."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, UInt32

from dsps_bc.numerics.arrays import AnyArray
from dsps_bc.samplers.density import Density, Position
from dsps_bc.samplers.flow import Flow, adjust

_TUNING_SHAPE = (120, 12)  # Adam steps, and antithetic pairs in each
_MOST_LEAPS = 64
_DIVERGENT_ENERGY = 1000.0


class Target(eqx.Module):
    """A density in whitened variables.

    Methods are jitted so that they are traced once, however many steps and loops use them.
    """

    density: Density
    flow: Flow

    @jax.jit
    def log_density(self, position: Position) -> Float[Array, ""]:
        return -self.density.objective(position).value

    @jax.jit
    def potential(self, whitened: Position) -> Float[Array, ""]:
        position, log_jacobian = self.flow(whitened)
        return -self.log_density(position) - log_jacobian


class Chains(NamedTuple):
    """Where the chains stand. They share one step size."""

    whitened: Float[AnyArray, "chain coordinate"]
    potential: Float[AnyArray, " chain"]
    gradient: Float[AnyArray, "chain coordinate"]
    log_step: Float[AnyArray, ""]


def start_chains(whitened: Float[np.ndarray, "chain coordinate"]) -> Chains:
    """Chains that will take any first move. That spares compiling the potential's gradient a second time."""
    potential = np.full(len(whitened), 1e30, whitened.dtype)
    return Chains(whitened, potential, np.zeros_like(whitened), np.asarray(math.log(0.3), whitened.dtype))


class Block(NamedTuple):
    whitened: Float[AnyArray, "draw chain coordinate"]
    potential: Float[AnyArray, "draw chain"]
    diverging: Bool[Array, "draw chain"]
    steps: Int[Array, "draw chain"]


@jax.jit
def positions(flow: Flow, whitened: Float[Array, "draw coordinate"]) -> Float[Array, "draw coordinate"]:
    """Where whitened draws lie."""
    return jax.vmap(flow)(whitened)[0]


def new_key(random: np.random.Generator) -> UInt32[np.ndarray, "2"]:
    """For a step's random numbers, which the device makes so that they need not be sent."""
    return random.integers(2**32, size=2, dtype=np.uint32)


def _numbers(key: UInt32[Array, "2"], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Uniform, and never 0 or 1."""
    least = float(jnp.finfo(jnp.float32).eps) / 2
    return jax.random.uniform(jax.random.wrap_key_data(key, impl="threefry2x32"), shape, minval=least, maxval=1 - least)


@jax.jit
def tune(target: Target, key: UInt32[Array, "2"]) -> Flow:
    """Fit the flow to the target."""
    return adjust(target.flow, target.log_density, ndtri(_numbers(key, (*_TUNING_SHAPE, target.flow.mode.size))))


@jax.jit
def advance(
    target: Target,
    chains: Chains,
    key: UInt32[Array, "2"],
    lengths: Float[Array, "draw move"],
    gains: Float[Array, " draw"],
    acceptance: Float[Array, ""],
) -> tuple[Chains, Block]:
    """One draw per gain, after several moves. Their trajectories have given lengths, so no chain waits for another.

    Each chain's step is jittered, which frees it from places that are too curved for the usual one. A positive gain
    moves that towards the wanted acceptance.
    """
    evaluate = jax.vmap(jax.value_and_grad(target.potential))

    def iterate(chains: Chains, numbers: tuple[Array, ...]) -> tuple[Chains, Block]:
        momentum, (jitter, chance), length, gain = numbers
        step = jnp.exp(chains.log_step) * (1.3 - 0.9 * jitter**2)[:, None]
        leaps = jnp.clip(jnp.ceil(length * jnp.exp(-chains.log_step)), 1, _MOST_LEAPS).astype(int)

        def leap(_: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            place, momentum, _potential, gradient = state
            momentum = momentum - step / 2 * gradient
            potential, gradient = evaluate(place := place + step * momentum)
            return place, momentum - step / 2 * gradient, potential, gradient

        start = (chains.whitened, momentum, chains.potential, chains.gradient)
        place, last, potential, gradient = jax.lax.fori_loop(0, leaps, leap, start)
        error = potential - chains.potential + (last**2 - momentum**2).sum(axis=1) / 2
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        taken = chance < (probability := jnp.exp(-jnp.maximum(error, 0.0)))
        chains = Chains(
            jnp.where(taken[:, None], place, chains.whitened),
            jnp.where(taken, potential, chains.potential),
            jnp.where(taken[:, None], gradient, chains.gradient),
            chains.log_step + gain * (probability.mean() - acceptance),
        )
        return chains, Block(chains.whitened, chains.potential, error > _DIVERGENT_ENERGY, jnp.full(taken.shape, leaps))

    count, size = chains.whitened.shape
    numbers = _numbers(key, (lengths.size, count, size + 2))
    drawn = (ndtri(numbers[..., :size]), numbers[..., size:].swapaxes(1, 2))
    chains, moves = jax.lax.scan(iterate, chains, (*drawn, lengths.ravel(), jnp.repeat(gains, lengths.shape[1])))
    whitened, potential, diverging, leaps = (each.reshape(*lengths.shape, *each.shape[1:]) for each in moves)
    return chains, Block(whitened[:, -1], potential[:, -1], jnp.any(diverging, axis=1), jnp.sum(leaps, axis=1))
