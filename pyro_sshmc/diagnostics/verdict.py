"""Whether a run can be trusted, in plain words."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.diagnostics.finished import ENERGY_JUMP, FinishedRun, finished_run
from pyro_sshmc.diagnostics.pointwise import over_draws
from pyro_sshmc.messages import listing
from pyro_sshmc.mixing import Measures, measure
from pyro_sshmc.model import Posterior
from pyro_sshmc.model.precision import FEWEST_MOVES, RECENT_DRAWS, coarse_advice, too_coarse
from pyro_sshmc.sampler import SSHMC
from pyro_sshmc.sampler.compilation import MODEL_LOCK
from pyro_sshmc.sampler.remedies import Remedies
from pyro_sshmc.tensors import outside_inference_mode

FEWEST_DRAWS = 8
LARGEST_R_HAT, LARGEST_BY_CHANCE, HOPELESS_R_HAT = 1.01, 1.05, 1.5
FEW_COORDINATES, FALSE_ALARMS = 20, 0.05
ESS_A_CHAIN, ENOUGH_ESS = 100, 400
LEAST_BFMI = 0.3
MOST_SATURATED = 0.01
STEIN_DRAWS, STEIN_LEVEL = 2000, 0.01
SITES_NAMED = 3
FAR_BELOW, LEAST_GAP, LEVEL_DRAWS = 3.0, 5.0, 50
"""A chain is far below another by this many of their spreads in log density, and this much at least."""


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior."""


@dataclass(frozen=True)
class Verdict:
    """The outcome of `diagnose`. Print it to read it. A figure that the run cannot give is NaN.

    Attributes:
        problems: For each failed check, what was found, at which sites, and what to try. The keys are among
            ``"draws"``, ``"divergences"``, ``"r_hat"``, ``"bulk_ess"``, ``"tail_ess"``, ``"e_bfmi"``,
            ``"saturated"``, ``"low_chains"``, ``"precision"`` and ``"stein"``.
        divergences: The number of draws that diverged.
        r_hat: The largest rank-normalised split R-hat.
        bulk_ess: The least bulk effective sample size.
        tail_ess: The least effective sample size of the 5% and 95% quantiles.
        e_bfmi: The least energy Bayesian fraction of missing information of a chain.
        saturated: The share of draws whose trajectory was cut at ``max_tree_depth``.
        stein: The kernel Stein discrepancy of the standardised draws, if it was asked for.
        stein_p_value: The chance of as large a discrepancy in draws from the posterior.
    """

    problems: dict[str, str]
    divergences: int
    r_hat: float = math.nan
    bulk_ess: float = math.nan
    tail_ess: float = math.nan
    e_bfmi: float = math.nan
    saturated: float = math.nan
    stein: float = math.nan
    stein_p_value: float = math.nan

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.problems

    def __str__(self) -> str:
        figures = [
            ("Divergences {}", self.divergences),
            ("largest R-hat {:.3f}", self.r_hat),
            ("least bulk ESS {:.0f}", self.bulk_ess),
            ("least tail ESS {:.0f}", self.tail_ess),
            ("least E-BFMI {:.2f}", self.e_bfmi),
            ("saturated trees {:.1%}", self.saturated),
            ("Stein discrepancy {:.3g}", self.stein),
            ("its p-value {:.3f}", self.stein_p_value),
        ]
        count = len(self.problems)
        head = (
            f"The checks found {count} problem{'s' * (count > 1)}:"
            if count
            else "The checks found no problem."
        )
        known = ", ".join(text.format(value) for text, value in figures if not math.isnan(value))
        return "\n".join([head, *(f"- {text}" for text in self.problems.values()), f"{known}."])


class _Coordinates:
    """Names for the entries of a vector that holds every site's coordinates."""

    def __init__(self, shapes: dict[str, torch.Size]) -> None:
        self._shapes = shapes

    def worst(
        self, badness: np.ndarray, least: float, values: np.ndarray | None = None, form: str = ""
    ) -> str:
        """The worst coordinate of each of the worst sites, among those that are at least that bad."""
        ends = np.cumsum([shape.numel() for shape in self._shapes.values()])
        found = []
        for (name, shape), end in zip(self._shapes.items(), ends, strict=True):
            own = np.nan_to_num(badness[end - shape.numel() : end], nan=-math.inf, posinf=math.inf)
            if own.size and own.max() >= least:
                index = f"[{', '.join(map(str, np.unravel_index(own.argmax(), shape)))}]" if shape else ""
                figure = "" if values is None else f" ({values[end - own.size + own.argmax()]:{form}})"
                found.append((own.max(), f"{name}{index}{figure}"))
        found.sort(key=lambda pair: -pair[0])
        more = f" and {len(found) - SITES_NAMED} more sites" if len(found) > SITES_NAMED else ""
        return ", ".join(label for _, label in found[:SITES_NAMED]) + more

    def leading(self, size: np.ndarray) -> str:
        return self.worst(np.abs(size), 0.7 * np.nanmax(np.abs(size)))


def _e_bfmi(statistics: dict[str, np.ndarray]) -> np.ndarray:
    energy = statistics["energy"]
    jumps = statistics[ENERGY_JUMP] if ENERGY_JUMP in statistics else np.diff(energy) ** 2
    with np.errstate(all="ignore"):
        return jumps.mean(1) / energy.var(1, ddof=1)


def _r_hat_limit(found: Measures, chains: int, enough: int) -> float:
    """Among many healthy coordinates some pass 1.01 by chance, so the limit allows for their number.

    For k + 1 half chains that agree, R-hat² − 1 is about (k + 1) χ²ₖ / (k ESS).
    """
    count, k = np.count_nonzero(~np.isnan(found.r_hat)), 2 * chains - 1
    if count <= FEW_COORDINATES:
        return LARGEST_R_HAT
    typical = max(float(np.nanmedian(np.minimum(found.bulk_ess, found.folded_ess))), enough)
    # Wilson and Hilferty's quantile of χ²ₖ / k. Each coordinate has a bulk and a folded R-hat.
    z, variance = -NormalDist().inv_cdf(FALSE_ALARMS / (2 * int(count))), 2 / (9 * k)
    quantile = (1 - variance + z * math.sqrt(variance)) ** 3
    return min(max(LARGEST_R_HAT, math.sqrt(1 + (k + 1) * quantile / typical)), LARGEST_BY_CHANCE)


def _check_mixing(found: Measures, names: _Coordinates, chains: int) -> dict[str, str]:
    problems, enough = {}, min(ESS_A_CHAIN * chains, ENOUGH_ESS)
    if np.nanmax(found.r_hat) > (limit := _r_hat_limit(found, chains, enough)):
        problems["r_hat"] = (
            f"The {'chains' if chains > 1 else 'halves of the chain'} disagree: R-hat is above "
            f"{limit:.4g} for {names.worst(found.r_hat, limit, found.r_hat, '.3f')}. Raise "
            "warmup_steps and num_samples. If it stays high, look there for several modes or an "
            "unidentified parameter."
        )
    for part, what in (("bulk", "Means and medians"), ("tail", "The ends of intervals")):
        sizes = getattr(found, f"{part}_ess")
        if (least := np.nanmin(sizes)) < enough:
            problems[f"{part}_ess"] = (
                f"{what} are imprecise: the {part} ESS is below {enough} for "
                f"{names.worst(-sizes, -enough, sizes, '.0f')}. "
                + (
                    "More num_samples will not help until the disagreement is mended."
                    if np.nanmax(found.r_hat) > HOPELESS_R_HAT
                    else f"Raise num_samples about {math.ceil(1.2 * enough / least)}-fold."
                )
            )
    return problems


def _gaps(levels: np.ndarray) -> np.ndarray:
    """How far each chain's log density lies below the highest chain's, or zero where that is not far."""
    if not np.isfinite(levels).all():
        return np.zeros(len(levels))
    centres = np.median(levels, 1)
    spreads = 1.4826 * np.median(np.abs(levels - centres[:, None]), 1)
    gaps, top = centres.max() - centres, centres.argmax()
    return np.where(gaps > np.maximum(LEAST_GAP, FAR_BELOW * np.maximum(spreads, spreads[top])), gaps, 0.0)


@torch.no_grad()
def _model_levels(run: FinishedRun) -> np.ndarray | None:
    """The model's log density at a few draws of each chain, if every site was kept."""
    if run.kernel is None:
        return None
    with MODEL_LOCK:
        target = run.target()
        if not target.sites.keys() <= run.samples.keys():
            return None
        every = math.ceil(next(iter(run.samples.values())).shape[1] / LEVEL_DRAWS)
        draws = {name: values[:, ::every] for name, values in run.samples.items()}
        found = over_draws(lambda draw: {"lp": target.log_density(target.unconstrain(draw))}, draws, 2**17)
    return found["lp"].double().numpy()


def _check_levels(run: FinishedRun, statistics: dict[str, np.ndarray], disagree: bool) -> dict[str, str]:
    """The sampler's own log density is free, but each chain has its own coordinates, so the model's decides."""
    chains = len(statistics["diverging"])
    gaps = _gaps(statistics["lp"]) if "lp" in statistics else np.zeros(chains)
    if chains > 1 and (disagree or gaps.any()) and (levels := _model_levels(run)) is not None:
        gaps = _gaps(levels)
    if not gaps.any():
        return {}
    low = torch.from_numpy(gaps > 0)
    distances = []
    for values in run.samples.values():
        recent = (
            values[:, -RECENT_DRAWS:].cpu().double().reshape(chains, min(values.shape[1], RECENT_DRAWS), -1)
        )
        means, spread = recent.mean(1), recent[~low].std(1).mean(0)
        distances.append(((means[low] - means[~low].mean(0)).abs().amax(0) / spread).nan_to_num(0.0))
    names = _Coordinates({name: values.shape[2:] for name, values in run.samples.items()})
    numbers, one = np.flatnonzero(gaps), np.count_nonzero(gaps) == 1
    return {
        "low_chains": (
            f"{'Chain' if one else 'Chains'} {listing(numbers)} {'sits' if one else 'sit'} far below the "
            f"others in log density (by {listing(f'{gap:.0f}' for gap in gaps[numbers])}), probably in a local "
            f"mode of little mass, and apart from them most in {names.leading(torch.cat(distances).numpy())}. "
            "Do not pool the chains. Start from a high one's draws with init_strategy=init_to_value(values=...), "
            "or give those sites priors that rule the mode out."
        )
    }


def _check_precision(
    samples: dict[str, Tensor], statistics: dict[str, np.ndarray], names: _Coordinates
) -> dict[str, str]:
    first = next(iter(samples.values()))
    if "acceptance_rate" in statistics:
        moves = (statistics["acceptance_rate"][:, -RECENT_DRAWS:] > 0.5).sum(1)
        if moves.max() >= FEWEST_MOVES:
            coarse = torch.cat([too_coarse(values[moves.argmax()]) for values in samples.values()])
            if coarse.any():
                return {
                    "precision": coarse_advice(
                        names.worst(coarse.cpu().numpy().astype(float), 1), first.dtype
                    )
                }
    return {}


def _check_rounding(run: FinishedRun, statistics: dict[str, np.ndarray]) -> str | None:
    if not isinstance(run.kernel, SSHMC) or (target := run.kernel.driver.target) is None:
        return None
    draw = None
    if target.sites.keys() <= run.samples.keys():
        draw = {name: target.to_support(name).inv(run.samples[name][0, -1]) for name in target.sites}
    with MODEL_LOCK:
        return target.precision_advice(float(np.median(statistics["lp"])), draw)


def _stein(run: FinishedRun) -> tuple[float, float, str]:
    """The discrepancy, its p-value, and the sites that add most to it."""
    from pyro_sshmc import stein
    from pyro_sshmc.stein.scores import differentiate, over_rows

    target, samples = run.target(), run.samples
    if missing := [name for name in target.sites if name not in samples]:
        raise ValueError(
            f"The Stein discrepancy needs every latent site, and the run did not keep {', '.join(missing)}. "
            "Run again without save_params."
        )
    chains, length = next(iter(samples.values())).shape[:2]
    every = math.ceil(chains * length / STEIN_DRAWS)
    draws = {name: values[:, ::every].flatten(0, 1) for name, values in samples.items()}
    layout = target.layout
    if isinstance(target, Posterior):
        points, scores = stein.model_scores(run.kernel.model, draws, *run.args, **run.kwargs)
    else:
        points = layout.pack(draws, next(iter(draws.values())).shape[:1])
        scores = differentiate(over_rows(target.log_density), points, keep_graph=False, progress=False)[1]
    points, scores = (each.unflatten(0, (chains, -1)) for each in (points, scores))
    parts = stein.ksd_coordinates(points, scores, scaling="standardize", progress=False)
    test = stein.ksd_test(points, scores, scaling="standardize", progress=False)
    return float(parts.norm()), test.p_value, _Coordinates(layout.shapes).leading(parts.cpu().numpy())


def judge(
    samples: dict[str, Tensor], statistics: dict[str, np.ndarray], remedies: Remedies | None = None
) -> Verdict:
    """The verdict on draws and their statistics, both with leading dimensions (chains, draws)."""
    diverging = statistics["diverging"]
    chains, length = diverging.shape
    divergences = int(diverging.sum())
    if length < FEWEST_DRAWS:
        return Verdict(
            {"draws": f"{length} draws a chain are too few to check. Raise num_samples."}, divergences
        )
    found = measure(list(samples.values()), [diverging, statistics.get("energy", diverging)])
    names = _Coordinates({name: values.shape[2:] for name, values in samples.items()})
    problems, remedies = _check_precision(samples, statistics, names), remedies or Remedies()
    if np.isnan(found.bulk_ess).all():
        text = (
            f"No chain ever moved from the one value of {', '.join(list(samples)[:SITES_NAMED])}. Give it "
            "warmup_steps, or a smaller step_size."
        )
        return Verdict(problems or {"draws": text}, divergences)
    figures = {
        "r_hat": float(np.nanmax(found.r_hat)),
        "bulk_ess": float(np.nanmin(found.bulk_ess)),
        "tail_ess": float(np.nanmin(found.tail_ess)),
    }
    if divergences:
        where = found.association[:, 0] if divergences < diverging.size else 1 / found.bulk_ess
        problems["divergences"] = (
            f"{divergences} of {diverging.size} draws diverged, so part of the posterior may be missed. They "
            f"stand out most in {names.leading(where)}. {remedies.divergences()}"
        )
    problems |= _check_mixing(found, names, chains)
    if "energy" in statistics:
        fractions = _e_bfmi(statistics)
        figures["e_bfmi"] = float(np.fmin.reduce(fractions))
        if figures["e_bfmi"] < LEAST_BFMI:
            problems["e_bfmi"] = (
                f"Chain {np.nanargmin(fractions)} moves slowly between energies: its E-BFMI is "
                f"{figures['e_bfmi']:.2f}, below {LEAST_BFMI}. The energy follows "
                f"{names.leading(found.association[:, 1])} most closely. {remedies.energy()}"
            )
        figures["saturated"] = float(statistics["reached_max_treedepth"].mean())
        if figures["saturated"] > MOST_SATURATED:
            problems["saturated"] = (
                f"{figures['saturated']:.0%} of the trajectories were cut short at max_tree_depth, which "
                f"costs efficiency. Slowest to mix: {names.leading(1 / found.bulk_ess)}. "
                f"{remedies.saturation(len(found.bulk_ess))}"
            )
    return Verdict(problems, divergences, **figures)


@outside_inference_mode()
def diagnose(mcmc: Any, *, stein: bool = False) -> Verdict:
    """Check a run for divergences, R-hat, bulk and tail ESS, E-BFMI, saturated trees and stranded chains.

    Args:
        mcmc: A `ParallelMCMC` or a ``pyro.infer.MCMC`` that has run. With a kernel other than `SSHMC` there
            are no energies or tree depths to check.
        stein: Also test the draws, or 2,000 evenly spaced ones, against the model's density with the kernel
            Stein discrepancy. That can show a bias which all chains share.

    Returns:
        The figures, and for each problem the worst sites and what to try.
    """
    run = finished_run(mcmc)
    statistics = run.statistics()
    verdict = judge(run.samples, statistics, run.remedies())
    if advice := _check_rounding(run, statistics):
        verdict = replace(verdict, problems={"precision": advice} | verdict.problems)
    if math.isnan(verdict.r_hat):
        return verdict
    low = _check_levels(run, statistics, verdict.r_hat > LARGEST_BY_CHANCE)
    verdict = replace(verdict, problems=low | verdict.problems)
    if not stein:
        return verdict
    discrepancy, p_value, sites = _stein(run)
    if p_value < STEIN_LEVEL:
        verdict.problems["stein"] = (
            f"The draws fail the Stein test (p = {p_value:.3f}). They fit the model's "
            f"density worst in {sites}. Raise warmup_steps and target_accept_prob. A density that "
            "jumps or ends inside its support also fails this test."
        )
    return replace(verdict, stein=discrepancy, stein_p_value=p_value)
