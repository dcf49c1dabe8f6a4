"""A mock spectrum and its fit with the default model, whose compiled programs all the tests in this folder share."""

import pytest

import dsps_bc as bc
from tests.mock_galaxy import mock_spectrum


@pytest.fixture(scope="module")
def spectrum(grid):
    return mock_spectrum(grid)


@pytest.fixture(scope="module")
def result(spectrum):
    return bc.fit(spectrum)
