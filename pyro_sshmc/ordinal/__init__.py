"""Polychoric correlations and factor analysis of ordinal items by weighted least squares."""

from pyro_sshmc.ordinal.comparison import DifferenceTest, difference_test
from pyro_sshmc.ordinal.correlations import PolychoricResult, polychoric
from pyro_sshmc.ordinal.factor_analysis import cfa
from pyro_sshmc.ordinal.fitter import LeastSquaresFit, least_squares
from pyro_sshmc.ordinal.messages import OrdinalWarning
from pyro_sshmc.ordinal.results import FactorFit
from pyro_sshmc.ordinal.syntax import ModelSyntaxError

__all__ = [
    "DifferenceTest",
    "FactorFit",
    "LeastSquaresFit",
    "ModelSyntaxError",
    "OrdinalWarning",
    "PolychoricResult",
    "cfa",
    "difference_test",
    "least_squares",
    "polychoric",
]
