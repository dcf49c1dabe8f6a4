"""A smooth factor on a spectrum's model, which is integrated out."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from dsps_bc.numerics.arrays import AnyArray, matmul
from dsps_bc.numerics.compiling import compiled
from dsps_bc.numerics.linear_algebra import JITTER, eliminate

_ANGLE_STEP = 2 * np.pi / 2**32


def _cosines(steps: UInt32[Array, " slot"], orders: UInt32[Array, " order"]) -> Float[Array, "order slot"]:
    """Whole numbers overflow at a full turn, so that the highest order is as precise as the first."""
    return jnp.cos(jax.lax.bitcast_convert_type(orders[:, None] * steps[None], jnp.int32) * _ANGLE_STEP)


class Calibration(eqx.Module):
    """The factor 1 + sum of c_j cos(j angle), where each c_j has a Gaussian prior."""

    cosines: Float[AnyArray, "order slot"]
    """Up to twice the highest j."""
    sigma: Float[AnyArray, " coefficient"]

    @classmethod
    def of(cls, angle: Float[np.ndarray, " slot"], sigma: Float[np.ndarray, " coefficient"]) -> "Calibration":
        """The angles lie between 0 and pi."""
        steps = np.round(angle / _ANGLE_STEP).astype(np.uint32)
        return cls(compiled(_cosines)(steps, np.arange(2 * sigma.size - 1, dtype=np.uint32)), sigma)

    @property
    def shapes(self) -> Float[Array, "coefficient slot"]:
        """The terms, scaled so that each coefficient has a unit normal prior."""
        return jnp.asarray(self.cosines[: self.sigma.size] * self.sigma[:, None])

    def solve(self, model: Float[Array, " slot"], residual: Float[AnyArray, " slot"]) -> tuple[Array, Array, Array]:
        """The most probable factor, its scaled coefficients, and half the log determinant of their precision.

        The model and the data's excess over it are in units of the errors.
        """
        sigma, order = jnp.asarray(self.sigma), np.arange(self.sigma.size)
        # cos(i a) cos(j a) = (cos((i + j) a) + cos((i - j) a)) / 2, so the normal matrix needs one sum per order.
        moments = matmul(self.cosines, model**2)
        gram = (moments[order[:, None] + order] + moments[abs(order[:, None] - order)]) / 2
        precision = gram * jnp.outer(sigma, sigma)
        pull = matmul(self.cosines[: order.size], model * residual)
        coefficients, log_determinant = eliminate(precision + jnp.diag(1 + JITTER * jnp.diag(precision)), sigma * pull)
        return 1 + matmul(sigma * coefficients, self.cosines[: order.size]), coefficients, log_determinant / 2
