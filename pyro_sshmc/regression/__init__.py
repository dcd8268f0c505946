"""Regression with a prior on R²: linear (Goodrich, Gabry and Gelman 2016), multilevel and generalised."""

from pyro_sshmc.regression.coefficients import R2Coefficients
from pyro_sshmc.regression.fit import R2Fit
from pyro_sshmc.regression.glm import r2_glm
from pyro_sshmc.regression.glm_fit import R2GLMFit
from pyro_sshmc.regression.lm import r2_lm
from pyro_sshmc.regression.prior import R2
from pyro_sshmc.regression.r2d2 import R2D2, R2D2Coefficients

__all__ = ["R2", "R2D2", "R2Coefficients", "R2D2Coefficients", "R2Fit", "R2GLMFit", "r2_glm", "r2_lm"]
