"""Least squares between bounds."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dsps_bc.numerics.arrays import matmul
from dsps_bc.numerics.linear_algebra import JITTER, solve_positive

_MAX_PIVOTS = 150
_MOST_DAMPING = 1e-3
_LEAST_PULL = 5e-4  # just above float32's noise; columns may be so alike that a weak pull can gain much


def bounded_step(
    curvature: Float[Array, "n n"],
    force: Float[Array, " n"],
    least: Float[Array, " n"],
    most: Float[Array, " n"],
) -> Float[Array, " n"]:
    """The s in [least, most] that minimises s.curvature.s / 2 - force.s, by active sets (Lawson & Hanson 1974)."""
    scale = jax.lax.rsqrt(jnp.diag(curvature))

    def pivot(state: tuple) -> tuple:
        step, free, _, count, damping = state
        system = jnp.where(jnp.outer(free, free) | np.eye(len(step), dtype=bool), curvature, 0.0)
        system += jnp.diag(damping * jnp.diag(curvature))
        change = solve_positive(system, jnp.where(free, force - matmul(curvature, step), 0.0))
        # Rounding can leave nearly equal columns indefinite, most often on a GPU. Then damp them and solve again.
        failed = ~jnp.isfinite(change).all()
        damping = jnp.where(failed, 2 * damping + JITTER, damping)
        bound = jnp.where(change < 0, least, most)
        reach = jnp.where(free & (change != 0), (bound - step) / jnp.where(change != 0, change, 1.0), jnp.inf)
        length = jnp.minimum(reach.min(), 1.0)
        blocked = reach <= length
        step = jnp.where(blocked, bound, step + length * change)
        # With no bound in the way, release the bound that holds back the most.
        pull = (force - matmul(curvature, step)) * scale
        gain = jnp.where(~free & jnp.where(pull > 0, step < most, step > least), jnp.abs(pull), 0.0)
        release = (jnp.arange(len(step)) == gain.argmax()) & (gain > _LEAST_PULL) & ~blocked.any()
        moved = step, (free & ~blocked) | release
        step, free = jax.tree.map(partial(jnp.where, failed), state[:2], moved)
        return step, free, failed | blocked.any() | release.any(), count + 1, damping

    first = (jnp.zeros_like(force), (least < 0) & (most > 0), jnp.array(True), 0, jnp.zeros((), force.dtype))
    step, *_, damping = jax.lax.while_loop(lambda state: state[2] & (state[3] < _MAX_PIVOTS), pivot, first)
    # More damping than rounding can explain means bad input, and a step of zero would pass for convergence.
    return jnp.where(damping < _MOST_DAMPING, step, jnp.nan)
