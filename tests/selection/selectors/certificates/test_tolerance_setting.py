"""`tolerance`, and `k` as a range."""

import numpy as np
import pytest

import esel
from esel.core.inputs.validation import validate
from esel.core.settings import Settings


@pytest.mark.parametrize("k", ["2-4", " 2 - 4 ", range(2, 5), [2, 3, 4]])
def test_a_range_gives_its_ends(k):
    settings = validate(Settings, {"k": k, "tolerance": "1.5%"})
    assert (settings.min_k, settings.k, settings.tolerance) == (2, 4, 0.015)


@pytest.mark.parametrize(
    ("k", "options", "message"),
    [
        ("1-3", {}, "k: a range needs a tolerance"),
        ("1..3", {"tolerance": 0.01}, "k: should be a valid integer"),
        (3, {"tolerance": 0.01, "min_k": 1}, "min_k is not a setting"),
        ("3-1", {"tolerance": 0.01}, "k: the range 3-1 runs backwards"),
        ("1,3", {"tolerance": 0.01}, "k: give one size, or with tolerance a range"),
        ("0-3", {"tolerance": 0.01}, "k: give one size"),
        ("1-9", {"tolerance": 0.01}, "k: 9 is more than the 4 candidates"),
        (2, {"tolerance": 1}, "tolerance: give a share from 0 to below 1. One point is 0.01"),
        (2, {"tolerance": True}, "tolerance: give a number"),
        (2, {"tolerance": 0.01, "method": "greedy"}, "tolerance: greedy takes none"),
    ],
)
def test_mistakes_are_named(k, options, message):
    with pytest.raises(esel.InputError, match=message):
        esel.replay(np.eye(4), k, **options)
