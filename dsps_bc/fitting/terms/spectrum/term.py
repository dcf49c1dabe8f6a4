"""The likelihood of a galaxy's spectra. One term holds them all, because they share the SSPs' error."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dsps_bc.fitting.model.forward import State
from dsps_bc.fitting.model.parameter_map import Parameters
from dsps_bc.fitting.terms.base import Implied, Region, Term
from dsps_bc.fitting.terms.latents import LatentModel, Sites
from dsps_bc.fitting.terms.spectrum.calibration import (
    NormalEquations,
    best_coefficients,
    coefficient_errors,
    drawn_coefficients,
    refined_coefficients,
)
from dsps_bc.fitting.terms.spectrum.channel import Channel
from dsps_bc.fitting.terms.spectrum.compressed import compress_spectra
from dsps_bc.fitting.terms.spectrum.likelihood import LATENTS, FunctionNoise
from dsps_bc.fitting.terms.spectrum.noise import PixelNoise, half_excess
from dsps_bc.fitting.terms.spectrum.on_pixels import on_own_pixels
from dsps_bc.fitting.terms.spectrum.patterns import MagnesiumScale, Patterns
from dsps_bc.samplers.density import Misfit

_POWER_LAW_SLOPE = -1.5


class Revisable(NamedTuple):
    """What the search for the mode revises: each spectrum's noise, and the patterns as they are at the mode."""

    noises: list[PixelNoise]
    patterns: list[Any]
    scale: MagnesiumScale | None


class SpectraTerm(Term):
    """Spectra whose calibration is integrated out together."""

    channels: tuple[Channel, ...]
    patterns: Patterns | None = None
    refines: bool = eqx.field(static=True, default=False)
    """Whether the calibration is so free that, at high S/N, one solution in float32 would make the likelihood noisy."""

    def predict(self, state: State) -> list[Float[Array, "_"]]:
        """Each spectrum's model before the calibration."""
        return [channel.predict(state) for channel in self.channels]

    def _equations(self, models: Sequence[Array], parameters: Parameters) -> list[NormalEquations]:
        pairs = zip(self.channels, models, strict=True)
        return [channel.normal_equations(model, parameters, precise=self.refines) for channel, model in pairs]

    def _best_coefficients(self, models: Sequence[Array], parameters: Parameters) -> tuple[Array, Array]:
        coefficients, log_determinant = best_coefficients(self._equations(models, parameters))
        if not self.refines:
            return coefficients, log_determinant
        pairs = zip(self.channels, models, strict=True)
        left = [
            each.normal_equations(model, parameters, each.calibration.factor(coefficients), precise=True)
            for each, model in pairs
        ]
        return refined_coefficients(left, coefficients), log_determinant

    def factors(self, models: Sequence[Array], parameters: Parameters) -> list[Float[Array, "_"]]:
        """Each spectrum's most probable calibration."""
        coefficients = self._best_coefficients(models, parameters)[0]
        return [channel.calibration.factor(coefficients) for channel in self.channels]

    def model(self, state: State) -> list[tuple[Array, Array]]:
        """Each spectrum's calibrated model, and its calibration."""
        models = self.predict(state)
        return [
            (model * factor, factor)
            for model, factor in zip(models, self.factors(models, state.parameters), strict=True)
        ]

    def parts(self, state: State) -> list[dict[str, Array]]:
        return [channel.parts(state) for channel in self.channels]

    @jax.jit
    def misfit_of(self, models: Sequence[Array], parameters: Parameters) -> Misfit:
        """The misfit of models under Gaussian errors, with the calibration integrated out."""
        coefficients, log_determinant = self._best_coefficients(models, parameters)
        value = (coefficients**2).sum() / 2 + log_determinant
        residuals = [coefficients]
        for channel, model in zip(self.channels, models, strict=True):
            data, weight = channel.gaussian(parameters)
            deviation = channel.projected((data - model * channel.calibration.factor(coefficients)) * weight)
            of_noise = channel.noise.misfit(channel.own(parameters))
            value += half_excess(deviation, channel.noise) + of_noise.value
            residuals += [deviation, of_noise.residuals]
        return Misfit(value, jnp.concatenate(residuals))

    def misfit(self, state: State) -> Misfit:
        return self.misfit_of(self.predict(state), state.parameters)

    def residuals_with_power_law(self, state: State, share: Float[Array, ""]) -> Float[Array, " residual"]:
        pivot = state.model.normalisation_basis.wavelength
        models = [
            model + share * channel.detector.to_slots(jnp.power(channel.basis.wavelength / pivot, _POWER_LAW_SLOPE))
            for channel, model in zip(self.channels, self.predict(state), strict=True)
        ]
        return self.misfit_of(models, state.parameters).residuals

    def _function_noises(self) -> dict[str, FunctionNoise]:
        """The noises that are NumPyro functions, by the key of their coordinates."""
        return {each.key(LATENTS): each.noise for each in self.channels if isinstance(each.noise, FunctionNoise)}

    @property
    def auxiliary_size(self) -> int:
        return self.channels[0].calibration.size if self._function_noises() else 0

    @property
    def implies_quantities(self) -> bool:
        return self.patterns is not None

    def _implied(self, coefficients: Array) -> dict[str, Implied]:
        if (patterns := self.patterns) is None:
            return {}
        amplitude, (zero, error) = coefficients[self.channels[0].calibration.smooth_size], patterns.scale
        return {"mg_fe": Implied(amplitude * patterns.magnesium_step + zero, jnp.asarray(error))}

    def exact(self, state: State, auxiliary: Float[Array, " auxiliary"]) -> tuple[Float[Array, ""], dict[str, Implied]]:
        """The auxiliary variables place the calibration's coefficients around their Gaussian solution."""
        if not self._function_noises():
            misfit = self.misfit(state)
            return misfit.value, self._implied(misfit.residuals)  # which start with the coefficients
        models = self.predict(state)
        equations = self._equations(models, state.parameters)
        coefficients, log_determinant = drawn_coefficients(equations, auxiliary)
        value = ((coefficients**2).sum() - (auxiliary**2).sum()) / 2 + log_determinant
        for channel, model in zip(self.channels, models, strict=True):
            calibrated = model * channel.calibration.factor(coefficients)
            value += channel.noise.exact_misfit(calibrated, channel.flux, channel.own(state.parameters))
        return value, self._implied(best_coefficients(equations)[0])

    def functions(self) -> dict[str, LatentModel]:
        return {key: noise.function for key, noise in self._function_noises().items()}

    def sites(self, state: State) -> dict[str, Sites]:
        models = {each.key(LATENTS): model for each, (model, _) in zip(self.channels, self.model(state), strict=True)}
        return {
            key: noise.function.sites(noise.inputs(models[key]), state.parameters[key])
            for key, noise in self._function_noises().items()
        }

    def latent_coordinates(self, state: State, values: Mapping[str, Parameters]) -> dict[str, Array]:
        return {
            key: noise.function.coordinates(noise.inputs(noise.reference), values[key])
            for key, noise in self._function_noises().items()
        }

    @property
    def revisions(self) -> int:
        return max(channel.noise.REVISIONS for channel in self.channels)

    def noise(self) -> Revisable:
        return Revisable(
            [channel.noise for channel in self.channels],
            [channel.calibration.patterns for channel in self.channels],
            None if self.patterns is None else self.patterns.scale,
        )

    def revised_noise(self, state: State) -> Revisable:
        noises = [
            channel.noise.revised(model + channel.added(model), channel.flux, channel.own(state.parameters))
            for channel, (model, _) in zip(self.channels, self.model(state), strict=True)
        ]
        revised = self.noise()._replace(noises=noises)
        if (patterns := self.patterns) is None:
            return revised
        revised = revised._replace(patterns=[patterns.on_slots(*each, state) for each in enumerate(self.channels)])
        errors = coefficient_errors(self.with_noise(revised)._equations(self.predict(state), state.parameters))
        return revised._replace(scale=patterns.magnesium_scale(state, errors[self.channels[0].calibration.smooth_size]))

    def with_noise(self, noise: Revisable) -> Self:
        channels = tuple(
            replace(channel.with_noise(own), calibration=replace(channel.calibration, patterns=rows))
            for channel, own, rows in zip(self.channels, noise.noises, noise.patterns, strict=True)
        )
        patterns = None if self.patterns is None else replace(self.patterns, scale=noise.scale)
        return replace(self, channels=channels, patterns=patterns)

    @property
    def compressible(self) -> bool:
        return all(channel.resolves_lines for channel in self.channels)

    @property
    def approximable(self) -> bool:
        return True

    def compressed(self, region: Region) -> Term:
        if not self.compressible:
            return SpectraTerm(
                tuple(each if each.resolves_lines else on_own_pixels(each, region) for each in self.channels)
            )
        centre = region.state(region.centre)
        return compress_spectra(self.channels, self.factors(self.predict(centre), region.centre), region)
