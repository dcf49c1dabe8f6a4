"""One spectrum within the term of all spectra."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dsps_bc.fitting.model.forward import State
from dsps_bc.fitting.model.motions import kinematics_of, moving_parts, second_shares, split_light
from dsps_bc.fitting.model.optional import by_name
from dsps_bc.fitting.model.parameter_map import Parameters
from dsps_bc.fitting.terms.base import Lit
from dsps_bc.fitting.terms.spectrum.additive import Additive
from dsps_bc.fitting.terms.spectrum.calibration import Calibration, NormalEquations
from dsps_bc.fitting.terms.spectrum.noise import PixelNoise
from dsps_bc.numerics.arrays import AnyArray, Scalar, matmul
from dsps_bc.observe.detector import Detector
from dsps_bc.observe.kinematics import STARS, Kinematics


def aperture_of(parameters: Parameters) -> Scalar:
    """A spectrum's fraction of the galaxy's light."""
    return 10 ** parameters.get("log_aperture", 0.0)


class Observed(Lit):
    """Templates as one spectrograph sees them, with that spectrum's noise and its own parameters."""

    noise: PixelNoise
    keys: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """Pairs of a parameter's plain name, such as "noise_scale", and its key for this spectrum."""

    def key(self, name: str) -> str:
        return dict(self.keys).get(name, name)

    @property
    def moving(self) -> list[str]:
        """The parts of the light that have their own kinematics."""
        return moving_parts(dict(self.keys))

    def own(self, parameters: Parameters) -> Parameters:
        """This spectrum's parameters, under their plain names."""
        return {name: parameters[key] for name, key in self.keys}


class Channel(Observed):
    """A spectrum on its detector's slots, in units of its typical level. The basis is on the detector's cells."""

    detector: Detector
    flux: Float[AnyArray, " slot"]
    calibration: Calibration
    rest_range: Float[AnyArray, "2"]
    dust_nodes: int = eqx.field(static=True)
    """Between how many wavelengths its compression interpolates the attenuation."""
    resolves_lines: bool = eqx.field(static=True)
    """False for a prism."""
    additive: Additive | None

    def on_slots(self, light: Float[Array, "*row cell"], kinematics: Kinematics) -> Float[Array, "*row slot"]:
        return self.detector.to_slots(self.detector.broaden(light, kinematics))

    def lights(self, state: State) -> dict[str, Float[Array, " cell"]]:
        """`light`, in the parts that have their own kinematics."""
        shares = second_shares(self.own(state.parameters))
        parts = split_light(self.basis, state.galaxy, self.moving, shares, state.masses)
        return {name: self.brightness(state) * light for name, light in parts.items()}

    def moved(self, lights: Mapping[str, Float[Array, "*row cell"]], own: Parameters) -> Float[Array, "*row slot"]:
        """The sum of such parts on the slots."""
        first, *others = (self.on_slots(light, kinematics_of(own, name)) for name, light in lights.items())
        return sum(others, first)

    @jax.jit
    def predict(self, state: State) -> Float[Array, " slot"]:
        """The galaxy's spectrum, before the calibration."""
        own = self.own(state.parameters)
        return aperture_of(own) * self.moved(self.lights(state), own)

    def parts(self, state: State) -> dict[str, Array]:
        """What each emitter adds to `predict`, by its name."""
        own, basis = self.own(state.parameters), self.basis
        scale = self.brightness(state) * aperture_of(own)
        lights = by_name(state.galaxy, basis.emitters, basis.parts(state.galaxy, state.masses[0])[basis.sites :])
        return {
            name: self.on_slots(scale * light, kinematics_of(own, name if name in self.moving else STARS))
            for name, light in lights.items()
        }

    def with_noise(self, noise: PixelNoise) -> Self:
        return replace(self, noise=noise, additive=self.additive and self.additive.with_weight(noise.weight))

    def projected(self, residuals: Float[Array, "*row slot"]) -> Float[Array, "*row slot"]:
        """Residuals in units of the errors, less what any additive components can absorb."""
        return residuals if self.additive is None else self.additive.removed(residuals)

    def added(self, model: Float[Array, " slot"]) -> Float[Array, " slot"]:
        """What those components add at best to a calibrated model."""
        return jnp.zeros_like(model) if self.additive is None else self.additive.best(-model + self.flux)

    def gaussian(self, parameters: Parameters) -> tuple[Float[Array, " slot"], Float[Array, " slot"]]:
        """The centre of the Gaussian likelihood in each slot, and its inverse width."""
        own = self.own(parameters)
        rows, shifts = jnp.asarray(self.noise.data_rows(self.flux)), self.noise.shifts(own)
        centre = rows[0] + matmul(shifts, rows[1:]) if shifts.size else rows[0]
        return centre, jnp.divide(self.noise.weight, self.noise.factor(own))

    def normal_equations(
        self,
        model: Float[Array, " slot"],
        parameters: Parameters,
        factor: Float[Array, " slot"] | float = 1.0,
        *,
        precise: bool = False,
    ) -> NormalEquations:
        """What the spectrum says about the calibration of a model, beyond a factor that is known already."""
        data, weight = self.gaussian(parameters)
        residual = self.projected((data - model * factor) * weight)
        equations = self.calibration.normal_equations(model * weight, residual, precise=precise)
        if self.additive is None:
            return equations
        absorbed = self.additive.absorbed_precision(self.calibration.shapes, model * weight)
        return equations._replace(precision=equations.precision - absorbed)
