"""The paper's tables, in Markdown."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measures import bulk_ess, figure, least_bulk_ess, markdown_table
from benchmarks.paper.experiments import DEFAULT, FUSED, GIBBS, HMC, PUBLISHED, Experiment
from benchmarks.paper.running import Run, Steps
from benchmarks.references import Reference, quantity

FEWEST_TRUSTED = 50
"""An ESS below which the estimate itself, and so any ratio to it, is rough."""


class Row(NamedTuple):
    steps: Steps | None
    runs: Sequence[Run]

    @property
    def seconds(self) -> float:
        return float(np.median([run.seconds for run in self.runs]))

    def hyper_ess(self, experiment: Experiment) -> np.ndarray:
        each = [[least_bulk_ess(quantity(name, run.draws)) for name in experiment.hyper] for run in self.runs]
        return np.median(each, 0)


def _listed(values: Iterable[float]) -> str:
    return " / ".join(figure(float(value)) for value in values)


def _cells(experiment: Experiment, name: str, row: Row, truth: Mapping[str, Reference]) -> dict[str, Any]:
    hyper = row.hyper_ess(experiment)
    params = ({k: v for k, v in run.draws.items() if k not in experiment.example.hyper} for run in row.runs)
    spread = np.median([np.quantile(bulk_ess(draws), [0, 0.5, 1]) for draws in params], 0)
    found = np.array([[quantity(site, run.draws)[0] for site in truth] for run in row.runs])
    mean, sd = np.array([reference[:2] for reference in truth.values()]).T
    errors = (found.mean(-1) - mean) / sd, found.std(-1) / sd - 1
    cells = {
        "sampler": name,
        "steps": "tree" if row.steps is None else _listed(row.steps[: 1 + (name == GIBBS)]),
        "acceptance": float(np.mean([run.acceptance for run in row.runs])),
        "divergences": float(np.median([run.divergences for run in row.runs])),
        "seconds": row.seconds,
        "ESS, parameters: least / median / most": _listed(spread),
        f"ESS: {' / '.join(experiment.hyper)}": _listed(hyper),
        "least ESS/s: parameters / hyper": _listed([spread[0] / row.seconds, hyper.min() / row.seconds]),
        "hyper ESS a 1,000 gradients": float(
            1000 * hyper.min() / np.median([run.gradients for run in row.runs])
        ),
        "error of mean / sd": _listed(np.sqrt((error**2).mean(0)).max() for error in errors),
    }
    if experiment.hyper == ["v"]:
        misses = found.mean(-1) - mean, (found**2).mean(-1) - mean**2 - sd**2
        cells["MSE of E[v] / E[v²]"] = _listed((miss**2).mean() for miss in misses)
    return cells


def experiment_table(experiment: Experiment, rows: Mapping[str, Row], truth: Mapping[str, Reference]) -> str:
    cells = [_cells(experiment, name, row, truth) for name, row in rows.items()]
    return markdown_table(list(cells[0]), (list(each.values()) for each in cells))


def ratio_rows(experiment: Experiment, rows: Mapping[str, Row]) -> list[list[Any]]:
    ess = {name: float(row.hyper_ess(experiment).min()) for name, row in rows.items()}

    def ratio(ours: str, baseline: str) -> str:
        value = ess[ours] / rows[ours].seconds / (ess[baseline] / rows[baseline].seconds)
        return f"{figure(value)}×" + (" (rough)" if min(ess[ours], ess[baseline]) < FEWEST_TRUSTED else "")

    paper = experiment.paper
    return [
        [
            experiment.title,
            baseline,
            f"{paper[PUBLISHED] / paper[baseline]:.1f}×" if baseline in paper else None,
            *(ratio(ours, baseline) for ours in (PUBLISHED, FUSED, DEFAULT)),
        ]
        for baseline in (HMC, GIBBS)
    ]


def ratio_table(rows: Iterable[Sequence[Any]]) -> str:
    return markdown_table(("model", "against", "the paper's SSHMC", PUBLISHED, FUSED, DEFAULT), rows)
