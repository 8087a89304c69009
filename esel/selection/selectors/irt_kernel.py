"""The compiled loops behind `irt.py`.

They use only +, -, *, / and square roots, which every CPU rounds alike, and their random numbers are a hash of a key
and a position. So a run that resumes on another machine decides the same.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import MISSED, Cells, Indices
from esel.selection.exact.compiled import LANES, add_row, dot_rows, inlined, kernel, popcount
from esel.selection.exact.instance import Words

Reals: TypeAlias = NDArray[np.float32]
Seen: TypeAlias = tuple[Indices, Indices, Reals]  # for each outcome: the candidate's row, the task's, and 1 for a miss

# A candidate's factors are its ability, how much a task's ease helps it, and six specialities. A task's are 1, its
# ease, and its loading on each speciality. The log-odds of a success are the product of the two.
FACTORS = LANES
PRIOR_MEAN = np.array([0, 6, 0, 0, 0, 0, 0, 0], dtype=np.float32)  # the prior's mean for candidates' factors,
MEAN_SD = np.array([3, 2, 0, 0, 0, 0, 0, 0], dtype=np.float32)  # how far that mean may be off,
SPREAD = np.array([3, 2, 1.65, 1.55, 1.45, 1.35, 1.25, 1.2], dtype=np.float32)  # and how much candidates differ
SPREAD_WEIGHT = 4  # the prior on the spread counts as this many candidates
LEAST_VARIANCE = np.float32(0.02)  # a specialist's successes are where the model least expects them

STEP, MOMENTUM_KEPT, NOISE = np.float32(0.6), np.float32(0.8), np.float32(0.6)
ONE, HALF = np.float32(1), np.float32(0.5)


@inlined
def _hash(key: Any, position: Any) -> Any:
    x = np.uint32(key + np.uint32(position) * np.uint32(0x9E3779B9))
    x = np.uint32((x ^ (x >> np.uint32(16))) * np.uint32(0x7FEB352D))
    x = np.uint32((x ^ (x >> np.uint32(15))) * np.uint32(0x846CA68B))
    return np.uint32(x ^ (x >> np.uint32(16)))


@inlined
def _normal(key: Any, position: Any) -> Any:
    """Nearly: the sum of four random bytes."""
    x, mask = _hash(key, position), np.uint32(0x00FF00FF)
    pairs = np.uint32((x & mask) + ((x >> np.uint32(8)) & mask))
    total = np.int32((pairs & np.uint32(0xFFFF)) + (pairs >> np.uint32(16)))
    return (np.float32(total) - np.float32(510)) * np.float32(1 / 147.8)


@inlined
def _miss_chance(log_odds: Any) -> Any:
    """The logistic function, with (1 + x/64)^64 for the exponential."""
    odds = ONE + min(max(log_odds, np.float32(-20)), np.float32(20)) * np.float32(1 / 64)
    for _ in range(6):
        odds *= odds
    return ONE / (ONE + odds)


@kernel
def normals(key: int, count: int) -> Reals:
    values = np.empty(count, dtype=np.float32)
    for place in range(count):
        values[place] = _normal(key, place)
    return values


@kernel
def _pull_to_zero(gradient: Reals, position: Reals, pull: Reals) -> None:
    for place in range(len(position)):
        gradient[place] -= position[place] * pull[place]


@kernel
def _move(position: Reals, momentum: Reals, gradient: Reals, step_size: Reals, key: int) -> None:
    for place in range(len(position)):
        before = momentum[place] + gradient[place] * step_size[place]
        momentum[place] = MOMENTUM_KEPT * before + NOISE * _normal(key, place)
        position[place] += HALF * step_size[place] * (before + momentum[place])


@kernel
def _sample_population(factors: Reals, centre: Reals, precision: Reals, key: int) -> None:
    """Draw the candidates' common mean and spread afresh, given their factors."""
    m = len(factors)
    for factor in range(FACTORS):
        total = squares = 0.0
        if MEAN_SD[factor] > 0:
            for row in range(m):
                total += factors[row, factor]
            prior = 1 / (MEAN_SD[factor] * MEAN_SD[factor])
            weight = m * precision[factor] + prior
            mean = (total * precision[factor] + PRIOR_MEAN[factor] * prior) / weight
            centre[factor] = mean + _normal(key, factor) / np.sqrt(weight)
        for row in range(m):
            squares += (factors[row, factor] - centre[factor]) * (factors[row, factor] - centre[factor])
        ninths = 2 / (9 * (m + SPREAD_WEIGHT))
        root = 1 - ninths + _normal(key, FACTORS + factor) * np.sqrt(ninths)  # Wilson and Hilferty's chi-squared
        chi = (m + SPREAD_WEIGHT) * root * root * root
        precision[factor] = chi / (squares + SPREAD_WEIGHT * SPREAD[factor] * SPREAD[factor])


@kernel
def with_group_effects(state: Reals, groups: Indices, factors: Reals) -> None:
    """Each one's own factors, plus its group's effect."""
    own, total = state.ravel(), factors.ravel()
    for place in range(len(total)):
        total[place] = own[place]
    for unit in range(len(groups)):
        if groups[unit]:
            add_row(factors, unit, state, groups[unit], ONE)


@kernel
def _pass_to_groups(amounts: Reals, groups: Indices, factor: np.float32) -> None:
    for unit in range(len(groups)):
        if groups[unit]:
            add_row(amounts, groups[unit], amounts, unit, factor)


@kernel
def _step_sizes(
    factors: Reals, precisions: Reals, groups: Indices, rows: Indices, tasks: Indices, step_sizes: Reals
) -> None:
    """Each factor's step, shorter the more is known of it."""
    squares, ones = factors * factors, np.ones((1, FACTORS), dtype=np.float32)
    step_sizes[:] = 0
    for cell in range(len(rows)):
        add_row(step_sizes, rows[cell], ones, 0, np.float32(0.25))
        add_row(step_sizes, tasks[cell], squares, rows[cell], np.float32(0.15))
    _pass_to_groups(step_sizes, groups, np.float32(2))
    flat, prior = step_sizes.ravel(), precisions.ravel()
    for place in range(len(flat)):
        flat[place] = STEP / np.sqrt(flat[place] + prior[place])


@kernel
def mcmc_steps(
    chain: tuple[Reals, Reals, Reals], m: int, groups: Indices, precisions: Reals, seen: Seen, steps: int, key: int
) -> None:
    """Langevin steps through the posterior.

    A chain's state has rows for the `m` candidates, then the tasks, then the groups that some of them belong to.
    `precisions` is each one's prior precision, which the chain learns for the candidates; infinity holds one still.
    """
    (state, momenta, population), (rows, tasks, misses) = chain, seen
    gradients, step_sizes, residuals = np.empty_like(state), np.empty_like(state), np.empty_like(misses)
    factors, pull = np.empty_like(state[: len(groups)]), np.minimum(precisions, np.float32(1e6))
    for step in range(steps):
        with_group_effects(state, groups, factors)
        if step % 8 == 0:
            for unit in range(m):
                for factor in range(FACTORS):
                    precisions[unit, factor] = np.float32(1.5) * population[1, factor]
            _step_sizes(factors, precisions, groups, rows, tasks, step_sizes)
        for cell in range(len(rows)):
            residuals[cell] = dot_rows(factors, rows[cell], factors, tasks[cell])
        for cell in range(len(rows)):
            residuals[cell] = _miss_chance(residuals[cell]) - misses[cell]
        gradients.ravel()[:] = 0
        for cell in range(len(rows)):
            add_row(gradients, rows[cell], factors, tasks[cell], residuals[cell])
            add_row(gradients, tasks[cell], factors, rows[cell], residuals[cell])
        _pass_to_groups(gradients, groups, ONE)
        for unit in range(m):
            for factor in range(FACTORS):
                gradients[unit, factor] += (population[0, factor] - state[unit, factor]) * population[1, factor]
        _pull_to_zero(gradients[m:].ravel(), state[m:].ravel(), pull[m:].ravel())
        _move(state.ravel(), momenta.ravel(), gradients.ravel(), step_sizes.ravel(), _hash(key, 2 * step))
        if step % 2:
            _sample_population(state[:m], population[0], population[1], _hash(key, 2 * step + 1))


@kernel
def _row_chances(own: Reals, loadings: Reals, cells: Cells, bias: float, chances: Reals) -> None:
    """One candidate's chance of missing each task. `loadings` is the tasks' factors, a factor to a row."""
    start = np.float32(own[0] + bias)
    for task in range(len(cells)):
        chances[task] = start
    for factor in range(1, FACTORS):
        weight, loading = own[factor], loadings[factor]
        for task in range(len(cells)):
            chances[task] += weight * loading[task]
    for task in range(len(cells)):
        predicted = _miss_chance(chances[task])
        chances[task] = predicted if cells[task] < MISSED else np.float32(cells[task] == MISSED)


@kernel
def miss_chances(factors: Reals, loadings: Reals, cells: Cells, rows: Indices) -> Reals:
    chances = np.empty((len(rows), cells.shape[1]), dtype=np.float32)
    for place, row in enumerate(rows):
        _row_chances(factors[row], loadings, cells[row], 0.0, chances[place])
    return chances


@kernel
def draw(factors: Reals, loadings: Reals, cells: Cells, rows: Indices, bias: float, key: int) -> NDArray[np.bool_]:
    """Whether these candidates solve each task: as seen, or else at random."""
    n = cells.shape[1]
    solved, chances = np.empty((len(rows), n), dtype=np.bool_), np.empty(n, dtype=np.float32)
    for place, row in enumerate(rows):
        _row_chances(factors[row], loadings, cells[row], bias, chances)
        own_key, line = _hash(key, row), solved[place]
        for task in range(n):
            line[task] = np.float32(np.int32(_hash(own_key, task) >> np.uint32(8))) >= chances[task] * np.float32(2**24)
    return solved


@kernel
def add_acquisition(chances: Reals, committees: Indices, acquisition: Reals) -> None:
    """For each member of each committee: the chance that its teammates all miss, times its outcome's deviation."""
    deviations = np.sqrt(chances * (ONE - chances) + LEAST_VARIANCE)
    values = np.empty(chances.shape[1], dtype=np.float32)
    for committee in committees:
        for member in committee:
            own, total = deviations[member], acquisition[member]
            for task in range(len(values)):
                values[task] = own[task]
            for teammate in committee:
                if teammate != member:
                    theirs = chances[teammate]
                    for task in range(len(values)):
                        values[task] *= theirs[task]
            for task in range(len(values)):
                total[task] += values[task]


@kernel
def local_search(bits: Words, committee: Indices, fixed: int, first: int) -> None:
    """Fill the seats after the `fixed` ones greedily, then swap while that helps. Ties go to rows from `first` on."""
    m, k = len(bits), len(committee)
    covered, taken = np.empty(bits.shape[1], dtype=np.uint64), np.zeros(m, dtype=np.bool_)
    seat, filled, settled = fixed, fixed, 0
    while settled < k - fixed:
        covered[:] = 0
        taken[:] = False
        for other in range(filled):
            if other != seat:
                taken[committee[other]] = True
                for word in range(len(covered)):
                    covered[word] |= bits[committee[other], word]
        holder, best, most = committee[seat] if seat < filled else -1, -1, -1
        for turn in range(m):
            row, count = (first + turn) % m, 0
            for word in range(len(covered)):
                count += popcount(covered[word] | bits[row, word])
            if not taken[row] and (count > most or (count == most and row == holder)):
                best, most = row, count
        settled = settled + 1 if best == holder else 1
        committee[seat], filled = best, max(filled, seat + 1)
        seat = seat + 1 if seat + 1 < k else fixed
