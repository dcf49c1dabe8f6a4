"""The Milky Way's extinction curve."""

import numpy as np
from dust_extinction.parameter_averages import F99

from dsps_bc.observe.milky_way import depth_per_ebv


def test_the_curve_is_that_of_the_dust_extinction_package():
    wavenumber = np.linspace(0.3, 10.0, 2000)
    expected = 0.4 * np.log(10) * 3.1 * F99(Rv=3.1).evaluate(wavenumber, 3.1)
    np.testing.assert_allclose(depth_per_ebv(1e4 / wavenumber), expected, rtol=1e-10)
