"""The likelihood of broad bands."""

import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float

from dsps_bc.fitting.model.blueprint import Parameters
from dsps_bc.fitting.terms.base import Term
from dsps_bc.galaxy.galaxy import Galaxy
from dsps_bc.numerics.arrays import AnyArray
from dsps_bc.observe.readouts import band_sums
from dsps_bc.samplers.density import Misfit

_FAR_SIGMA = 9.0


def _surprise(deviation: Float[Array, " band"]) -> Float[Array, " band"]:
    """Minus the log of the normal distribution function, in a fraction of the time of `log_ndtr`."""
    near, far = jnp.clip(deviation, -_FAR_SIGMA, 6.0), jnp.maximum(-deviation, _FAR_SIGMA)
    beyond = (far**2 - _FAR_SIGMA**2) / 2 + jnp.log(far / _FAR_SIGMA)
    return -jnp.log(erfc(-near / 2**0.5) / 2) + beyond


class PhotometryTerm(Term):
    """Fluxes in units of their errors. Each band is its gain times the sum of as many of the basis's columns."""

    gain: Float[AnyArray, " band"]
    flux: Float[AnyArray, " band"]
    width: Float[AnyArray, " band"]
    """The error with the models' own."""
    upper_limit: Bool[AnyArray, " band"]
    used: Bool[AnyArray, " band"]

    def predict(self, galaxy: Galaxy, parameters: Parameters) -> Float[Array, " band"]:
        return self.brightness(galaxy) * self.gain * band_sums(self.basis.light(galaxy), self.flux.size)

    def rough_data(self) -> tuple[Float[Array, " band"], Float[Array, " band"]]:
        """The bands' inverse errors, and their fluxes times those, where a limit stands as no flux."""
        weight = jnp.divide(self.used, jnp.where(self.upper_limit, jnp.hypot(self.width, self.flux), self.width))
        return weight, weight * self.flux * ~self.upper_limit

    def best_factor(self, model: Float[Array, " band"]) -> tuple[Array, Array]:
        """Roughly ln of the factor that brings a model to the data, and its error."""
        weight, data = self.rough_data()
        scale = jnp.abs(model * weight).max() + 1e-30
        shape = model * weight / scale
        norm = jnp.sqrt((shape**2).sum() + 1e-30)
        signal = jnp.maximum((shape * data).sum() / norm, 1.0)
        return jnp.log(signal / norm) - jnp.log(scale), 1 / signal

    def misfit(self, galaxy: Galaxy, parameters: Parameters) -> Misfit:
        return self.misfit_of(self.predict(galaxy, parameters))

    def misfit_of(self, model: Float[Array, " band"]) -> Misfit:
        """Gaussian errors. A limit counts the chance that the measurement fell below it (Sawicki 2012)."""
        deviation = jnp.where(self.used, (self.flux - model) / self.width, 0.0)
        surprise, limit = _surprise(deviation), self.upper_limit & self.used
        value = jnp.where(limit, surprise, deviation**2 / 2 + self.used * jnp.log(self.width))
        return Misfit(value.sum(), jnp.where(limit, jnp.sqrt(2 * surprise + 1e-6), deviation))
