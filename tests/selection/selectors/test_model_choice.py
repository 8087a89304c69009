"""Which models `budgeted` asks when they take turns on GPUs."""

import numpy as np
import pytest

from esel.selection.feedback.conditions import Conditions, ModelState
from esel.selection.selectors.model_choice import ModelChoice, filling_batches


def state(switch_seconds, leases=(), *, loaded=False, engine=None):
    return ModelState(256, True, loaded, 85, 0.01, 1, 0, switch_seconds, engine, leases)


def conditions_of(*models, fit=2):
    return Conditions(list(models), np.arange(len(models)), fit)


def asked(choice, conditions, shares):
    return np.flatnonzero(choice.to_ask(conditions, np.array(shares), 40_000)).tolist()


def test_a_doubtful_model_is_worth_a_wake_but_not_a_start():
    conditions = conditions_of(state(1, [0], loaded=True), state(1, [1]), state(85), state(85), fit=3)
    assert asked(ModelChoice(conditions, 40_000), conditions, [0.9, 0.15, 0.15, 0.05]) == [0, 1]


def test_models_that_want_one_gpu_have_long_turns_in_proportion_to_their_shares():
    conditions = conditions_of(state(1, [0], loaded=True), state(1, [0]), state(85))
    choice, order = ModelChoice(conditions, 40_000), []
    for _ in range(100):
        (model,) = asked(choice, conditions, [0.9, 0.3, 0])
        choice.record(np.full(400, model))
        order.append(model)
    assert 0.65 < order.count(0) / len(order) < 0.85
    assert 2 <= np.count_nonzero(np.diff(order)) <= 10


def test_adapters_take_one_place_between_them():
    adapters = [state(1, [0], loaded=True, engine=0) for _ in range(3)]
    conditions = conditions_of(*adapters, state(1, [0]), fit=1)
    assert asked(ModelChoice(conditions, 40_000), conditions, [0.9, 0.5, 0.5, 0.4]) == [0, 1, 2]
    assert (conditions.taking_turns, conditions_of(*adapters, fit=1).taking_turns) == (True, False)


def test_a_batch_goes_to_the_engine_whose_queue_is_short():
    conditions, wishes = conditions_of(state(1, [0]), state(1, [1]), state(85)), np.array([9.0, 1.0])
    calls = wishes * filling_batches(conditions, wishes, np.arange(2), np.array([700, 100, 0]), 1000)
    assert 1000 * calls / calls.sum() == pytest.approx([200, 800])


def test_a_journal_with_fewer_fields_still_gives_a_state():
    assert ModelState(*[256, True, False, 90, 0.01, 1, 0]).seconds_to_load == 90
