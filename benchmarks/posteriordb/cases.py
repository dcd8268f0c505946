"""Every case with its data, and the comparison of draws with its answers."""

import json
import math
import zipfile
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from benchmarks.posteriordb import general, hierarchical

MOST_ERRORS, MOST_SD_CHANGE = 4.5, 0.25
ANSWERS = json.loads(Path(__file__).with_name("answers.json").read_text())


def crossed(first, second, y):
    mean = pyro.sample("mu", dist.Normal(0.0, 5.0))
    for name, level in (("a", first), ("b", second)):
        scale = pyro.sample(f"sigma_{name}", dist.HalfNormal(1.0))
        effects = hierarchical.vector(dist.Normal(0.0, scale), int(level.max()) + 1)
        mean = mean + pyro.sample(name, effects)[level]
    pyro.sample("y", dist.Normal(mean, pyro.sample("sigma_y", dist.HalfNormal(1.0))).to_event(1), obs=y)


def crossed_args(_):
    """Simulated: 3,000 by 1,000 levels on 70,000 rows."""
    random = np.random.default_rng(0)
    first, second = (random.integers(size, size=70_000) for size in (3000, 1000))
    mean = 3 + random.normal(0, 0.3, 3000)[first] + random.normal(0, 0.5, 1000)[second]
    return tuple(map(torch.from_numpy, (first, second, random.normal(mean, 1.2))))


CASES = hierarchical.CASES | {"crossed_large": (crossed, None, crossed_args)} | general.CASES


def load(database, name):
    """The model and its arguments. The models take their dtype from torch's default, which this sets."""
    torch.set_default_dtype(torch.float64)
    model, data, to_args = CASES[name]
    if data is None:
        return model, to_args(None)
    with zipfile.ZipFile(Path(database) / f"posterior_database/data/data/{data}.json.zip") as archive:
        return model, to_args(json.loads(archive.read(archive.namelist()[0])))


def judge(name, draws, seconds, gradients, divergences):
    """A run's figures, from arrays of shape (chains, draws, ...). An answer "b[3]" counts flat, from zero."""
    import arviz

    tables = [np.asarray(site).reshape(*site.shape[:2], -1) for site in draws.values()]
    columns = [column for table in tables for column in np.moveaxis(table, -1, 0) if np.ptp(column) > 1e-12]
    wrong = []
    for quantity, truth in ANSWERS.get(name, {}).items():
        site, _, place = quantity.rstrip("]").partition("[")
        x = tables[list(draws).index(site)][..., int(place or 0)]
        shares = 1 / max(arviz.ess(x, method="mean"), 100) + 1 / (truth["ess"] or math.inf)
        far = abs(x.mean() - truth["mean"]) > MOST_ERRORS * truth["sd"] * math.sqrt(shares)
        if far or abs(x.std() / truth["sd"] - 1) > MOST_SD_CHANGE:
            wrong.append(quantity)
    return {
        "ess": float(min(map(arviz.ess, columns))),
        "r_hat": float(max(map(arviz.rhat, columns))),
        "seconds": seconds,
        "gradients": int(gradients),
        "divergent": int(divergences) / tables[0][..., 0].size,
        "wrong": wrong,
    }
