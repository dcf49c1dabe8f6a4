"""Emission lines, laid on a grid's wavelengths."""

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from dsps_bc.galaxy.bolometer import trapezoid_widths
from dsps_bc.numerics.arrays import AnyArray, Scalar, matmul
from dsps_bc.numerics.constants import FWHM_PER_SIGMA, SPEED_OF_LIGHT_KMS


def line_profiles(
    centres: Float[AnyArray, " line"],
    sigma_kms: Scalar,
    wavelength: Float[Array, " wave"],
    fwhm: Float[Array, " wave"],
) -> Float[Array, "line wave"]:
    """Gaussians per A, whose trapezoid integral is 1, less any wing beyond the grid's ends.

    The width is the line's own and the grid's `fwhm` in quadrature, but sigma is at least half a step of the grid, so
    that no line falls between its samples. A line centred outside the grid is zero everywhere.
    """
    first, last = wavelength[0], wavelength[-1]
    held = jnp.clip(centres, first, last)
    step = jnp.diff(wavelength)[jnp.clip(jnp.searchsorted(wavelength, held) - 1, 0, wavelength.size - 2)]
    sigma = jnp.hypot(held * (sigma_kms / SPEED_OF_LIGHT_KMS), jnp.interp(held, wavelength, fwhm) / FWHM_PER_SIGMA)
    sigma = jnp.maximum(sigma, step / 2)
    shape = jnp.exp(-0.5 * ((wavelength[None] - held[:, None]) / sigma[:, None]) ** 2)
    within = (held == centres) * (ndtr((last - held) / sigma) - ndtr((first - held) / sigma))
    return shape * (within / matmul(shape, trapezoid_widths(wavelength)))[:, None]
