"""Adaptive importance sampling of a posterior, started from its Laplace approximation.

The proposal q is a mixture of skewed Student's t distributions. With p the unnormalised posterior,

    x       [size]          a position                                positions
    a_k     []              the share of component k                  _Component.share
    T_k                     its map from standard coordinates         _Component.preconditioner
    q_k                     the density of T_k(z), where z is a multivariate t

    q(x) = sum_k a_k q_k(x)                 the proposal
    w    = p(x) / q(x)                      a draw's weight
    r_k  = a_k q_k(x) / q(x)                the responsibility of component k for a draw
    a_k <- sum(w r_k) / sum(w)              the update of a share, summed over the draws

Each round draws from q, updates the shares, and fits T_k to the draws with weights w r_k (Cappé et
al. 2008, https://doi.org/10.1007/s11222-008-9059-x). It also adds components where the weights are
largest (Raftery and Bao 2010). The result uses only fresh draws from the last proposal, with
Pareto-smoothed weights (Vehtari et al. 2024, https://arxiv.org/abs/1507.02646).
"""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from lawpal_jax.fitting.optimise.curvature import covariance_root, curvature
from lawpal_jax.fitting.records import Findings
from lawpal_jax.fitting.sample.modes import ModeSearch
from lawpal_jax.fitting.sample.nuts import Chain
from lawpal_jax.fitting.sample.preconditioner import (
    Preconditioner,
    fit_preconditioner,
    linear_preconditioner,
)
from lawpal_jax.fitting.target.evaluation import Evaluation, Evaluator, Point
from lawpal_jax.model.dynamics import nth
from lawpal_jax.numerics.pareto import MAX_K_HAT, smooth_weights
from lawpal_jax.progress import report_progress
from lawpal_jax.shapes import Float

# Weights grow more uneven with the dimension, so with more entries than this NUTS runs instead.
MAX_PARAMETERS = 20
# The final draw is made large enough to give this effective sample size.
WANTED_ESS = 2500
# If it gives less than this, NUTS runs instead.
MIN_ESS_OF_WEIGHTS = 1000
# The next six trade the quality of the proposal, or of the result, against time.
_DRAWS_PER_ROUND = 1000
_MAX_ROUNDS = 16
_MAX_COMPONENTS = 10
_ROUNDS_POOLED = 3
_MAX_FINAL_DRAWS = 16_000
_MIN_FINAL_DRAWS_PER_CHAIN = 200
# The first proposal has this many components on ridges, each with this share before normalising.
_RIDGE_COMPONENTS = 3
_RIDGE_SHARE = 0.15
# In log density: how far below a typical draw a point may lie, and still mark a ridge.
_RIDGE_DEPTH = 8.0
# A round adds at most this many components at heavy draws, each with this share before normalising.
_MAX_ADDED_COMPONENTS = 2
_ADDED_SHARE = 0.08
# This is added to every share before normalising, so that no component starves.
_SHARE_BONUS = 0.02
# In fitting the components, this many of the largest weights are made equal to the least of them.
_CAPPED_WEIGHTS = 10
# For the report of progress: the final draw counts as this many rounds.
_FINAL_DRAW_COST = 4
# The degrees of freedom of each t. Fewer give heavier tails, which are safer and less efficient.
_T_DEGREES = 9.0
# This share of the draws is twice as wide, to find tails that the proposal would miss.
_DEFENSIVE_SHARE = 0.1
# A draw with this many times the mean weight shows a region that the proposal neglects.
_HEAVY_WEIGHT = 12.0


class _Component(NamedTuple):
    """One skewed t distribution in the mixture, with its share of the draws."""

    share: float
    preconditioner: Preconditioner


class _Round(NamedTuple):
    """One round of adaptation: its proposal, its draws, and the log posterior at each."""

    proposal: list[_Component]
    positions: Float[np.ndarray, "draws size"]
    values: Float[np.ndarray, " draws"]
    log_proposals: dict[int, Float[np.ndarray, "components draws"]]
    """A cache of log(a_k q_k) at these draws, keyed by the round whose proposal is meant."""


def _log_sum_exp(logs: np.ndarray) -> np.ndarray:
    """log(sum(exp(logs))) over the first axis, without overflow."""
    peak = logs.max(0)
    return peak + np.log(np.exp(logs - peak).sum(0))


def _component_log_densities(
    proposal: list[_Component], positions: Float[np.ndarray, "draws size"]
) -> Float[np.ndarray, "components draws"]:
    """log(a_k q_k(x)) for each component k of the proposal, at each position x.

    In the standard coordinates z, with n degrees of freedom and d entries, the t density is
    proportional to (1 + |z|^2 / n)^(-(n + d) / 2). Each component mixes that with a copy of twice
    the width.
    """
    size, rows = positions.shape[1], []
    power = (_T_DEGREES + size) / 2
    log_normaliser = (
        gammaln(power) - gammaln(_T_DEGREES / 2) - size / 2 * np.log(np.pi * _T_DEGREES)
    )
    # In this order, NumPy's inner loops run over the many draws instead of the few entries.
    positions = np.asfortranarray(positions)
    for share, preconditioner in proposal:
        v = preconditioner.unskew(positions)
        scaled_square = ((np.linalg.inv(preconditioner.factor) @ v.T) ** 2).sum(0) / _T_DEGREES
        narrow = np.log1p(-_DEFENSIVE_SHARE) - power * np.log1p(scaled_square)
        wide = np.log(_DEFENSIVE_SHARE / 2**size) - power * np.log1p(scaled_square / 4)
        log_jacobian = (
            np.log(preconditioner.derivatives(v)).sum(1)
            + np.linalg.slogdet(preconditioner.factor)[1]
        )
        rows.append(np.log(share) + log_normaliser + np.logaddexp(narrow, wide) - log_jacobian)
    return np.array(rows)


def _ess(log_weights: np.ndarray) -> float:
    """The effective sample size of importance weights w, which is sum(w)^2 / sum(w^2)."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights**2).sum())


def _systematic_resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The indices of ``count`` draws, chosen in proportion to their weights.

    Copies of a draw stay side by side, so that ESS and R-hat see them as a chain's repeats.
    """
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, cumulative[-1] * (rng.random() + np.arange(count)) / count)


def _adapt_proposal(
    history: list[_Round], rng: np.random.Generator
) -> tuple[list[_Component], bool]:
    """Fit a new proposal to the latest rounds, and say whether they had no heavy draw.

    The draws of those rounds are pooled, and weighted as if they came from the even mixture of
    those rounds' proposals.
    """
    rounds, indices = history[-_ROUNDS_POOLED:], range(len(history))[-_ROUNDS_POOLED:]
    for drawn, index in product(rounds, indices):
        if index not in drawn.log_proposals:
            drawn.log_proposals[index] = _component_log_densities(
                history[index].proposal, drawn.positions
            )
    positions = np.concatenate([drawn.positions for drawn in rounds])
    log_proposals = [
        np.hstack([drawn.log_proposals[index] for drawn in rounds]) for index in indices
    ]
    values = np.concatenate([drawn.values for drawn in rounds])
    log_weights = values - _log_sum_exp(np.concatenate(log_proposals))
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.mean()
    # Weights that rest on a few draws would collapse a component, so the largest are capped
    # (Ionides 2008). The 1e-100 keeps every logarithm finite.
    capped = np.minimum(weights, np.sort(weights)[-_CAPPED_WEIGHTS]) + 1e-100
    responsibilities = np.exp(log_proposals[-1] - _log_sum_exp(log_proposals[-1])) + 1e-100
    shares, components = responsibilities @ capped / capped.sum(), []
    for (_, preconditioner), share, component_weights in zip(
        rounds[-1].proposal, shares, responsibilities * capped, strict=True
    ):
        chosen = positions[_systematic_resample(component_weights, _DRAWS_PER_ROUND, rng)]
        effective_count = int(_ess(np.log(component_weights))) + 1
        fitted = fit_preconditioner(preconditioner, chosen, effective_count)
        components.append(_Component(share, fitted))
    heavy_rows = [
        row for row in np.argsort(-weights)[:_MAX_ADDED_COMPONENTS] if weights[row] > _HEAVY_WEIGHT
    ]
    # At each heavy draw, add a copy of the component that is most responsible for it.
    added = []
    for row in heavy_rows:
        nearest = components[responsibilities[:, row].argmax()].preconditioner
        added.append(_Component(_ADDED_SHARE, nearest._replace(centre=positions[row])))
    largest_first = sorted(components, key=lambda component: -component.share)
    proposal = _normalise_shares(largest_first[: _MAX_COMPONENTS - len(added)] + added)
    return proposal, not heavy_rows


def _normalise_shares(components: list[_Component]) -> list[_Component]:
    """Make the shares sum to 1, favouring small ones so that each has draws to learn from."""
    shares = np.array([component.share for component in components]) + _SHARE_BONUS
    return [
        _Component(share, component.preconditioner)
        for share, component in zip(shares / shares.sum(), components, strict=True)
    ]


def _most_neglected(proposal: list[_Component], points: Point) -> np.ndarray:
    """The position among ``points`` that has the largest importance weight."""
    log_proposal = _log_sum_exp(_component_log_densities(proposal, points.position))
    return points.position[np.argmax(points.value - log_proposal)]


def _first_proposals(
    evaluator: Evaluator, mode_searches: Sequence[ModeSearch]
) -> list[list[_Component]]:
    """Each unit's first proposal: a component at each mode, and a few more along ridges.

    A broad ridge may hold much mass and no mode, but searches from the prior pass along it. So
    among the high points that they tried, the one with the largest importance weight gets a
    component, with the Laplace covariance there. That is repeated ``_RIDGE_COMPONENTS`` times.
    """
    proposals, high_points = [], dict[int, Point]()
    for unit, (modes, tried) in enumerate(mode_searches):
        proposals.append(
            [
                _Component(
                    mode.share,
                    linear_preconditioner(mode.point.position.astype(float), mode.factor),
                )
                for mode in modes[: _MAX_COMPONENTS - _RIDGE_COMPONENTS]
            ]
        )
        # A typical draw from a normal lies size / 2 below its peak in log density.
        is_high = tried.value > modes[0].point.value - _RIDGE_DEPTH - evaluator.space.size / 2
        high_points |= {unit: tried.take(is_high)} if is_high.any() else {}
    for _ in range(_RIDGE_COMPONENTS if high_points else 0):
        neglected = np.array(
            [_most_neglected(proposals[unit], points) for unit, points in high_points.items()]
        )
        factors = covariance_root(curvature(evaluator.take([*high_points]), neglected))
        for unit, centre, factor in zip(high_points, neglected.astype(float), factors, strict=True):
            proposals[unit].append(_Component(_RIDGE_SHARE, linear_preconditioner(centre, factor)))
    return [*map(_normalise_shares, proposals)]


def _stable_rounds_needed(stable_rounds: int, rounds: int) -> int:
    """How many rounds in a row must have no heavy draw before adaptation stops.

    Three are enough if only the first round, or none, had one. A later heavy draw shows a region
    that was missed, and a posterior that has one such region may have more, so then it takes six.
    """
    return 3 if stable_rounds >= rounds - 1 else 6


class _AdaptiveSampler:
    """One unit's proposal and random stream, with the rounds that it has taken."""

    def __init__(self, unit: int, proposal: list[_Component], seed: int) -> None:
        self.unit, self.proposal, self.rng = unit, proposal, np.random.default_rng([seed, 2])
        self.rounds, self.stable_rounds = list[_Round](), 0
        self.efficiency = np.nan
        """The ESS per draw in the last round. It is 0 if the density was 0 at every draw."""

    @property
    def rounds_left(self) -> int:
        """How many more rounds adaptation takes, unless one of them has a heavy draw."""
        done = len(self.rounds)
        left = min(
            _MAX_ROUNDS - done,
            _stable_rounds_needed(self.stable_rounds, done) - self.stable_rounds,
        )
        return max(left, 0) if self.efficiency else 0

    def propose(self, count: int) -> Float[np.ndarray, "count size"]:
        """Draw ``count`` positions from the proposal."""
        rng, size = self.rng, len(self.proposal[0].preconditioner.centre)
        # A t variate is a normal one times sqrt(n / chi-squared). Defensive draws are doubled.
        is_defensive = rng.random(count) < _DEFENSIVE_SHARE
        scales = (1 + is_defensive) * np.sqrt(_T_DEGREES / rng.chisquare(_T_DEGREES, count))
        coordinates = scales[:, None] * rng.standard_normal((count, size))
        assigned = rng.choice(
            len(self.proposal), count, p=[component.share for component in self.proposal]
        )
        positions = np.empty_like(coordinates)
        for index, component in enumerate(self.proposal):
            is_assigned = assigned == index
            positions[is_assigned] = component.preconditioner.position(coordinates[is_assigned])[0]
        return positions

    def adapt(self, point: Point) -> None:
        """Record one round's evaluated draws, and update the proposal from them."""
        if not np.isfinite(point.value).any():
            self.efficiency = 0.0
            return
        positions, index = point.position.astype(float), len(self.rounds)
        log_proposals = _component_log_densities(self.proposal, positions)
        self.efficiency = _ess(point.value - _log_sum_exp(log_proposals)) / _DRAWS_PER_ROUND
        self.rounds.append(_Round(self.proposal, positions, point.value, {index: log_proposals}))
        self.proposal, is_stable = _adapt_proposal(self.rounds, self.rng)
        self.stable_rounds = self.stable_rounds + 1 if is_stable else 0

    def resample(
        self, evaluation: Evaluation, chains: int, draws: int
    ) -> tuple[Chain | None, Findings]:
        """Turn the final weighted draws into unweighted chains, with the weights' k-hat and ESS.

        Each chain resamples a separate part of the draws. The chains are None if the weights are
        poor.
        """
        point, pointwise = evaluation
        log_proposals = _component_log_densities(self.proposal, point.position.astype(float))
        weights, k_hat = smooth_weights(point.value - _log_sum_exp(log_proposals))
        info: Findings = {"k_hat": k_hat, "importance_ess": float(1 / np.sum(weights**2))}
        by_chain = weights.reshape(chains, -1)
        if (
            k_hat > MAX_K_HAT
            or info["importance_ess"] < MIN_ESS_OF_WEIGHTS
            or not by_chain.any(1).all()
        ):
            return None, info
        rows = [
            i * len(chain_weights) + _systematic_resample(chain_weights, draws, self.rng)
            for i, chain_weights in enumerate(by_chain)
        ]
        return nth(Chain(point.position, {"lp": point.value}, pointwise), np.array(rows)), info


def _draw_and_evaluate(
    evaluator: Evaluator, counts: dict[_AdaptiveSampler, int], keeps_terms: bool
) -> list[tuple[_AdaptiveSampler, Evaluation]]:
    """Draw ``counts[sampler]`` positions from each proposal, and evaluate all in one call."""
    positions = np.concatenate([sampler.propose(count) for sampler, count in counts.items()])
    units = np.repeat([sampler.unit for sampler in counts], [*counts.values()])
    evaluation = evaluator.evaluate_with_terms(positions, units, keeps_terms)
    ends = np.cumsum([*counts.values()])
    pairs = zip(counts, ends, strict=True)
    return [
        (sampler, nth(evaluation, np.s_[end - counts[sampler] : end])) for sampler, end in pairs
    ]


def adaptive_importance_sample(
    evaluator: Evaluator,
    mode_searches: Sequence[ModeSearch],
    seeds: Iterable[int],
    chains: int,
    draws: int,
    keeps_terms: bool,
) -> list[tuple[Chain | None, Findings]]:
    """Sample each unit's posterior, and return its chains with the diagnostics of its weights.

    A unit's chains are None if its weights are poor, or if there are too many parameters. The units
    take their rounds together, but no unit's draws depend on another's.
    """
    results: list[tuple[Chain | None, Findings]] = [(None, {})] * len(mode_searches)
    if evaluator.space.size > MAX_PARAMETERS:
        return results
    proposals = _first_proposals(evaluator, mode_searches)
    samplers = [*map(_AdaptiveSampler, range(len(mode_searches)), proposals, seeds)]
    # Only values are needed, and thousands of them repay compiling a program without gradients.
    if evaluator.density().estimator.is_costly and not evaluator.is_accelerated:
        evaluator = evaluator.replace_fields(has_gradient=False)
    while adapting := [sampler for sampler in samplers if sampler.rounds_left]:
        drawn = _draw_and_evaluate(
            evaluator, dict.fromkeys(adapting, _DRAWS_PER_ROUND), keeps_terms=False
        )
        # Threads would slow this down: its many small NumPy calls would compete for the GIL.
        for sampler, (points, _) in drawn:
            sampler.adapt(points)
        done, left = len(adapting[0].rounds), max(sampler.rounds_left for sampler in adapting)
        report_progress(done / (done + left + _FINAL_DRAW_COST))
    # The final draw is large enough for the wanted ESS, and divides evenly among the chains.
    least = _MIN_FINAL_DRAWS_PER_CHAIN * chains
    counts = {
        sampler: int(
            np.clip(WANTED_ESS / sampler.efficiency, least, _MAX_FINAL_DRAWS) // chains * chains
        )
        for sampler in samplers
        if sampler.efficiency
    }
    drawn = _draw_and_evaluate(evaluator, counts, keeps_terms) if counts else []
    for sampler, evaluation in drawn:
        results[sampler.unit] = sampler.resample(evaluation, chains, draws)
    return results
