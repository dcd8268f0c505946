"""Simulated surveys, and what the reader says of them."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pyro_sshmc.ordinal.items import read_items
from pyro_sshmc.tables.frames import as_table


def likert(points=5, rows=600, items=4, loading=0.8, shift=0.0, seed=0):
    """Items a, b, … with the answers 1 to ``points``, which are equally common without a shift."""
    rng = np.random.default_rng(seed)
    latent = loading * rng.normal(size=(rows, 1)) + np.sqrt(1 - loading**2) * rng.normal(size=(rows, items))
    answers = np.digitize(latent + shift, ndtri(np.arange(1, points) / points)) + 1
    return pd.DataFrame(answers, columns=list("abcdefghijklmnopqrstuvwxyz")[:items])


def with_codes(data, codes, share=0.06, seed=1):
    rng = np.random.default_rng(seed)
    return data.mask(rng.random(data.shape) < share, rng.choice(codes, data.shape))


def labelled(data, labels, order=None):
    """The answers as ordered labels: in their right order, or in the one given."""
    return data.map(lambda code: labels[code - 1]).astype(pd.CategoricalDtype(order or labels, ordered=True))


def read(data, missing="pairwise", missing_codes=None):
    """The items, and all notes on them as one text."""
    notes = []
    return read_items(*as_table(data), missing, 20, notes, missing_codes), " ".join(notes)
