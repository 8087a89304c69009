"""Equal ids are equal however they were saved, and equal texts are one cluster."""

from decimal import Decimal

import numpy as np
import pytest

from esel.core.inputs.names import canonical_name, join_twins
from esel.core.outcomes import TaskLabel


@pytest.mark.parametrize(
    "forms",
    [
        [12, 12.0, "12", "12.0", " 12.00\n", np.int64(12), np.float32(12), Decimal("12.0"), "\ufeff12"],
        ["big model", "big\u00a0model", "big model\u00a0", "big\u202fmodel\u200b"],
        ["caf\u00e9", "cafe\u0301"],
        [1.1, "1.1", np.float32(1.1)],
    ],
)
def test_the_forms_of_one_id_agree(forms):
    assert {canonical_name(form) for form in forms} == {str(forms[0])}


def test_ids_that_differ_stay_apart():
    ids = ["1.1", "1.10", "007", "7", "007.0", "1e3", "1000", "x2", "x\u00b2", "A", "a", True, 1, 2**53, 2**53 + 1]
    assert len(set(map(canonical_name, ids))) == len(ids)


def test_twins_join_each_other_and_the_clusters_that_they_are_in():
    tasks = [TaskLabel("d"), TaskLabel("b", "x"), TaskLabel("c", "x"), TaskLabel("a"), TaskLabel("e"), TaskLabel("f")]
    texts = ["One two", "One\u00a0two ", "Three", "Three", "Four", None]
    joined = join_twins(tasks, texts)
    assert [task.cluster for task in joined] == ["a", "a", "a", "a", None, None]
    assert join_twins(tasks[::-1], texts[::-1]) == joined[::-1]
    assert join_twins(tasks, texts, age=lambda task: task.id == "d")[3].cluster == "d"


def test_tasks_without_text_are_not_twins():
    tasks = [TaskLabel(str(number)) for number in range(4)]
    assert join_twins(tasks, [None, None, "", " "]) == tasks
