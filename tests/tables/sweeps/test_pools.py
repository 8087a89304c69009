from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from esel import InputError
from esel.core.outcomes import TaskLabel
from esel.tables.sweeps.pools import held_out, split_table
from esel.tables.sweeps.spec import TableSpec
from esel.tables.table import Table
from tests.support.logs import read


def labels(sizes):
    return [TaskLabel(f"{group}-{n}", group=str(group)) for group, size in enumerate(sizes) for n in range(size)]


@pytest.mark.parametrize(("tasks", "share", "expected"), [(1976, 0.25, 494), (215, 0.5, 108), (100, 0.07, 7)])
def test_the_split_has_the_papers_sizes_and_follows_its_seed(tasks, share, expected):
    first, second = (held_out(labels([tasks]), share, seed, stratified=False) for seed in (0, 1))
    assert first.sum() == second.sum() == expected
    assert (first != second).any()


@given(st.lists(st.integers(1, 40), min_size=1, max_size=8), st.integers(1, 99), st.integers(0, 9))
def test_a_stratified_split_gives_each_group_its_share(sizes, percent, seed):
    tasks = labels(sizes)
    test = held_out(tasks, percent / 100, seed, stratified=True)
    counts = Counter(task.group for task, chosen in zip(tasks, test, strict=True) if chosen)
    assert counts.total() == -(-sum(sizes) * percent // 100)
    assert all(abs(counts[str(group)] - size * percent / 100) < 1 for group, size in enumerate(sizes))


@pytest.mark.parametrize("stratified", [False, True])
def test_translations_stay_on_one_side(stratified):
    tasks = [TaskLabel(f"{lang}-{n}", str(n), lang) for lang in ("hi", "th") for n in range(40)]
    hindi, thai = held_out(tasks, 0.25, 0, stratified=stratified).reshape(2, -1)
    assert (hindi == thai).all()
    assert hindi.sum() == 10


@pytest.mark.parametrize("feedback", ["binary", "pairwise"])
def test_the_mask_takes_the_best_in_training_whatever_the_order_of_the_file(feedback):
    rng, tasks = np.random.default_rng(0), labels([400])
    scores = rng.random((9, 400)) + np.linspace(0, 1, 9)[:, None]
    scores[0, held_out(tasks, 0.25, 0, stratified=False)] = 9  # best on the test tasks alone
    scores[1, ::10] = 1000  # the best mean score, with a poor mean rank
    table = Table(list("abcdefghi"), tasks, (scores > 1) * 1.0 if feedback == "binary" else scores)
    pool, shuffled = (
        split_table("t", each, TableSpec(data="t"))
        for each in (table, table.part(rng.permutation(9), rng.permutation(400)))
    )
    assert (pool.feedback, pool.fingerprint) == (feedback, shuffled.fingerprint)
    masked = pool.without_best(3)
    assert (masked.masked, masked.candidates) == (("i", "h", "g"), list("abcdef"))
    assert (masked.test == pool.test[:6]).all()


def test_battles_that_give_no_ranking_are_not_swept_as_if_they_did(tmp_path):
    battles = [f"q{n},{first},{second},model_a" for n in range(8) for first, second in ("ab", "bc", "ca")]
    (path := tmp_path / "b.csv").write_text("\n".join(["question_id,model_a,model_b,winner", *battles]))
    with pytest.raises(InputError, match="On 8 of 8 tasks"):
        split_table("t", read(path), TableSpec(data="t"))
    against = read(path, against="c")
    assert split_table("t", against, TableSpec(data="t")).test.tolist() == [[0, 0], [1, 1]]
    with pytest.raises(InputError, match="only wins against given rivals"):
        split_table("t", against, TableSpec(data="t", feedback="pairwise"))
