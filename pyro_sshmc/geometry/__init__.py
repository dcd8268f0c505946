"""The shape of conditional priors, and the masses and coordinates that are made from it."""

import warnings

from pyro_sshmc.geometry.priors import register_prior
from pyro_sshmc.geometry.shapes import DenseGeometry, DiagonalGeometry, MarkovGeometry

with warnings.catch_warnings():  # Importing it adds to the process's warning filters.
    import scipy.sparse.csgraph  # noqa: F401

__all__ = ["DenseGeometry", "DiagonalGeometry", "MarkovGeometry", "register_prior"]
