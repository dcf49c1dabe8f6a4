"""Extinction by the Milky Way's dust."""

import functools

import numpy as np
from jaxtyping import Float

_R_V = 3.1
_ANCHORS = {
    26_500.0: 0.265,
    12_200.0: 0.829,
    6000.0: -0.426 + 1.0044 * _R_V,
    5470.0: -0.050 + 1.0016 * _R_V,
    4670.0: 0.701 + 1.0016 * _R_V,
    4110.0: 1.208 + 1.0032 * _R_V - 0.00033 * _R_V**2,
}
"""A / E(B-V) at these wavelengths, from Fitzpatrick's table 4."""


def _ultraviolet(wavenumber: Float[np.ndarray, " node"]) -> Float[np.ndarray, " node"]:
    """A / E(B-V) in the form of Fitzpatrick & Massa (1990): a line, the bump, and the far-ultraviolet rise."""
    slope, rise = -0.824 + 4.717 / _R_V, np.maximum(wavenumber - 5.9, 0.0)
    bump = wavenumber**2 / ((wavenumber**2 - 4.596**2) ** 2 + (0.99 * wavenumber) ** 2)
    return _R_V + 2.030 + slope * (wavenumber - 3.007) + 3.23 * bump + 0.41 * (0.5392 * rise**2 + 0.05644 * rise**3)


@functools.cache
def _curve() -> tuple[np.ndarray, np.ndarray]:
    """Written out, because importing `dust_extinction`, which the tests compare with, takes a second."""
    from scipy.interpolate import CubicSpline

    wavenumber, joins = np.append(0.0, np.linspace(0.3, 10.0, 2000)), 1e4 / np.array([2700.0, 2600.0])
    nodes, values = [0.0, *(1e4 / each for each in _ANCHORS), *joins], [0.0, *_ANCHORS.values(), *_ultraviolet(joins)]
    spline = CubicSpline(nodes, values, bc_type="natural")
    return wavenumber, np.where(wavenumber < joins[0], spline(wavenumber), _ultraviolet(wavenumber))


def depth_per_ebv(wavelength: Float[np.ndarray, " pixel"]) -> Float[np.ndarray, " pixel"]:
    """The optical depth for E(B-V) = 1, from Fitzpatrick (1999) with R_V = 3.1.

    The curve covers 0.1-3.3 um. Beyond, it falls as 1 / wavelength; below, it stays level.
    """
    return 0.4 * np.log(10) * np.interp(1e4 / wavelength, *_curve())
