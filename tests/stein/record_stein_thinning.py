"""Record the answers of the stein-thinning package (Riabiz et al. 2022), which is in the bench extra.

Run ``python -m tests.stein.record_stein_thinning``.
"""

import json
from importlib.metadata import version
from pathlib import Path

import numpy as np

RECORD = Path(__file__).with_name("stein_thinning.json")
CASES = {"one dimension": (40, 1), "three": (700, 3), "fifty-one": (650, 51)}
EVERY = 13


def case(size, dimension):
    """A wrong sample of a product of Student distributions. RandomState's stream is fixed."""
    points = 0.3 + 1.4 * np.random.RandomState(size).standard_normal((size, dimension))
    return points, -6 * points / (5 + points**2)


def record(points, scores):
    from stein_thinning.kernel import make_imq, vfk0_imq
    from stein_thinning.stein import ksd
    from stein_thinning.thinning import thin

    def path(kernel):
        values = ksd(lambda i, j: kernel(points[i], points[j], scores[i], scores[j]), len(points))
        return values[::-EVERY].tolist()

    identity = np.eye(points.shape[1])
    return {
        "default": path(make_imq(points)),
        "median": path(make_imq(points, "med")),
        "c=2, beta=-0.3, bandwidth=0.5": path(lambda *pairs: vfk0_imq(*pairs, 4 * identity, 4.0, -0.3)),
        "thinned": thin(points, scores, 30, standardize=False).tolist(),
        "thinned by default": thin(points, scores, 30).tolist(),
    }


if __name__ == "__main__":
    answers = {name: record(*case(*shape)) for name, shape in CASES.items()}
    RECORD.write_text(json.dumps({"version": version("stein-thinning"), **answers}) + "\n")
