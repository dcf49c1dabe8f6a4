"""A factor on a spectrum's model, which is integrated out."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from dsps_bc.numerics.arrays import AnyArray, matmul, matvec_in_blocks
from dsps_bc.numerics.compiling import compiled
from dsps_bc.numerics.linear_algebra import JITTER, inverse_cholesky, solve_with_determinant

_ANGLE_STEP = 2 * np.pi / 2**32


def _cosines(steps: UInt32[Array, " slot"], orders: UInt32[Array, " order"]) -> Float[Array, "order slot"]:
    """Whole numbers overflow at a full turn, so that the highest order is as precise as the first."""
    return jnp.cos(jax.lax.bitcast_convert_type(orders[:, None] * steps[None], jnp.int32) * _ANGLE_STEP)


class NormalEquations(NamedTuple):
    """What data say about the coefficients: their log likelihood is pull . c - c . precision . c / 2."""

    precision: Float[Array, "coefficient coefficient"]
    pull: Float[Array, " coefficient"]


class Calibration(eqx.Module):
    """The factor 1 + sum of a_j cos(j angle) + sum of b_k pattern_k.

    The *coefficients* have unit normal priors. The a_j are mixtures of the first of them, and the b_k are the rest.
    All the spectra of a fit have the same coefficients, so they share the part of the factor that they mix alike.
    """

    cosines: Float[AnyArray, "order slot"]
    """Up to twice the highest j."""
    mixing: Float[AnyArray, "wave smooth"]
    patterns: Float[AnyArray, "pattern slot"]

    @classmethod
    def of(cls, angle: Float[np.ndarray, " slot"], mixing: Float[np.ndarray, "wave smooth"]) -> "Calibration":
        """The factor without patterns. The angles lie between 0 and pi."""
        steps = np.round(angle / _ANGLE_STEP).astype(np.uint32)
        cosines = compiled(_cosines)(steps, np.arange(2 * len(mixing) - 1, dtype=np.uint32))
        return cls(cosines, mixing, np.zeros((0, angle.size)))

    @property
    def smooth_size(self) -> int:
        return self.mixing.shape[-1]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.smooth_size + self.patterns.shape[-2]

    @property
    def shapes(self) -> Float[Array, "coefficient slot"]:
        """The change of the factor for a unit of each coefficient."""
        return jnp.concatenate([matmul(self.mixing.T, self.cosines[: len(self.mixing)]), self.patterns])

    def factor(self, coefficients: Float[Array, " coefficient"]) -> Float[Array, " slot"]:
        amplitudes = jnp.append(matmul(self.mixing, coefficients[: self.smooth_size]), coefficients[self.smooth_size :])
        return 1 + matmul(amplitudes, jnp.concatenate([self.cosines[: len(self.mixing)], self.patterns]))

    def normal_equations(
        self, model: Float[Array, " slot"], residual: Float[AnyArray, " slot"], *, precise: bool = False
    ) -> NormalEquations:
        """The least-squares normal equations for the calibration's coefficients, from one spectrum.

        Args:
            model: The model spectrum before the calibration, divided by each pixel's error.
            residual: The data less the model, divided by each pixel's error.
            precise: Whether to sum over the pixels in blocks, which rounds less. The cosines' normal matrix needs
                that when the calibration is so free that it is nearly singular.
        """
        order = np.arange(len(self.mixing))
        # cos(i a) cos(j a) = (cos((i + j) a) + cos((i - j) a)) / 2, so the normal matrix needs one sum per order.
        moments = (matvec_in_blocks if precise else matmul)(self.cosines, model**2)
        gram = (moments[order[:, None] + order] + moments[abs(order[:, None] - order)]) / 2
        gram = matmul(matmul(self.mixing.T, gram), self.mixing)
        rows = jnp.concatenate([self.cosines[: order.size], self.patterns])
        pull = matmul(rows, model * residual)
        pull = jnp.append(matmul(pull[: order.size], self.mixing), pull[order.size :])
        if not len(self.patterns):
            return NormalEquations(gram, pull)
        # The products of the rows do not depend on the model, so many models need only one matrix product.
        products = (self.patterns[:, None] * rows[None]).reshape(-1, model.size)
        sums = matmul(products, model**2).reshape(len(self.patterns), -1)
        cross = matmul(sums[:, : order.size], self.mixing)
        return NormalEquations(jnp.block([[gram, cross.T], [cross, sums[:, order.size :]]]), pull)


def _with_prior(equations: Sequence[NormalEquations]) -> NormalEquations:
    precision, pull = jax.tree.map(lambda *each: sum(each), *equations)
    return NormalEquations(precision + jnp.diag(1 + JITTER * jnp.diag(precision)), pull)


def best_coefficients(equations: Sequence[NormalEquations]) -> tuple[Float[Array, " coefficient"], Float[Array, ""]]:
    """The most probable coefficients given all spectra, and half the log determinant of their precision."""
    coefficients, log_determinant = solve_with_determinant(*_with_prior(equations))
    return coefficients, log_determinant / 2


def refined_coefficients(
    equations: Sequence[NormalEquations], coefficients: Float[Array, " coefficient"]
) -> Float[Array, " coefficient"]:
    """Coefficients after a step of iterative refinement. The equations are of the residuals that they leave."""
    precision, pull = _with_prior(equations)
    return coefficients + solve_with_determinant(precision, pull - coefficients)[0]


def coefficient_errors(equations: Sequence[NormalEquations]) -> Float[Array, " coefficient"]:
    """The standard deviations of the coefficients given all spectra."""
    return jnp.linalg.norm(inverse_cholesky(_with_prior(equations).precision), axis=0)


def drawn_coefficients(
    equations: Sequence[NormalEquations], normals: Float[Array, " coefficient"]
) -> tuple[Float[Array, " coefficient"], Float[Array, ""]]:
    """As `best_coefficients`, but the draw from their Gaussian posterior that unit normals stand for."""
    precision, pull = _with_prior(equations)
    inverse_factor = inverse_cholesky(precision)
    return matmul(matmul(inverse_factor, pull) + normals, inverse_factor), -jnp.log(jnp.diag(inverse_factor)).sum()
