"""Pyro distributions: time series, spatial fields, ordinal probits, and the correlations of a prior on R²."""

from pyro_sshmc.distributions.bivariate_normal import bivariate_normal_cdf
from pyro_sshmc.distributions.fields import ICAR, SparsePrecisionNormal
from pyro_sshmc.distributions.ordinal import BivariateOrdinalProbit, OrderedProbit
from pyro_sshmc.distributions.r2_ball import R2Ball
from pyro_sshmc.distributions.series import AR1, GaussianRandomWalk

__all__ = [
    "AR1",
    "ICAR",
    "BivariateOrdinalProbit",
    "GaussianRandomWalk",
    "OrderedProbit",
    "R2Ball",
    "SparsePrecisionNormal",
    "bivariate_normal_cdf",
]
