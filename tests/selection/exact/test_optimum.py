import doctest
import json
import math
import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import esel
from esel.selection.exact import lagrangian, scan
from esel.selection.exact.instance import Question
from esel.selection.objectives.registry import objective_for
from esel.tables.layout import Reading
from esel.tables.read import read_table
from tests.support.tables import all_values, random_scores, random_table

METHODS = ["branch-and-bound", "exhaustive", "milp"]


def value(table, committee, feedback):
    return objective_for(feedback).value(table, committee)


@st.composite
def questions(draw, most=9):
    m, n = draw(st.integers(1, most)), draw(st.sampled_from([1, 7, 63, 64, 65, 130, 700]))
    feedback, seed = draw(st.sampled_from(["binary", "pairwise"])), draw(st.integers(0, 9999))
    table = (
        random_table(seed, m, n)
        if feedback == "binary"
        else random_scores(seed, m, n, draw(st.sampled_from([2, 4, 99])))
    )
    if draw(st.booleans()):
        table = table[np.random.default_rng(seed).integers(m, size=m)]  # twins
    k = draw(st.integers(1, m))
    return table, feedback, k, draw(st.permutations(range(m)))[: draw(st.sampled_from([0, 0, 1, k]))]


def test_the_docstring_example_runs():
    esel.optimum([[1]], 1)
    assert doctest.testmod(sys.modules["esel.api.optimum"]) == (0, 1)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=200)
@given(questions())
def test_every_method_agrees_with_brute_force(method, question):
    table, feedback, k, include = question
    table = table[:, :65] if method == "milp" else table
    best = esel.optimum(table, k, feedback=feedback, method=method, include=include)
    assert best.value == best.upper_bound == value(table, best.committee, feedback)
    assert best.value == max(each for _, each in all_values(table, k, feedback, include))
    assert (best.optimal, len(set(best.committee)), set(include) <= set(best.committee)) == (True, k, True)


@pytest.mark.parametrize("method", ["branch-and-bound", "milp"])
@settings(max_examples=150)
@given(questions(), st.data())
def test_a_cost_limit_is_kept_and_loses_nothing_within_it(method, question, data):
    table, feedback, k, include = question
    table = table[:, :40]
    costs = np.array(data.draw(st.lists(st.integers(0, 6), min_size=len(table), max_size=len(table)))) / 10
    values = all_values(table, k, feedback, include)
    limit = costs[data.draw(st.sampled_from(values))[0]].sum()
    best = esel.optimum(table, k, feedback=feedback, method=method, include=include, costs=costs, max_cost=limit)
    assert (len(set(best.committee)), best.cost <= limit + 1e-9) == (k, True)
    assert best.value == value(table, best.committee, feedback)
    assert best.value == max(each for members, each in values if costs[members].sum() <= limit + 1e-9)


@given(questions(11), st.sampled_from([4, 100, 1 << 30]), st.sampled_from([0, 1 << 24]))
def test_a_scan_gives_the_histogram_and_the_top_however_it_is_cut(question, shard_words, table_bytes):
    table, feedback, k, include = question
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scan, "SHARD_WORDS", shard_words)
        patch.setattr(scan, "MAX_TABLE_BYTES", table_bytes)
        report = esel.optimum(table, k, feedback=feedback, include=include, top=5).scan
    values = all_values(table, k, feedback, include)
    counts = Counter(round(each * table.shape[1]) for _, each in values)
    assert report.histogram == [counts[count] for count in range(table.shape[1] + 1)]
    assert (report.committees, report.ties) == (len(values), counts[max(counts)])
    assert [(each.committee, each.value) for each in report.top] == sorted(values, key=lambda each: -each[1])[:5]
    assert report.percentile(values[0][1]) == np.mean([each <= values[0][1] for _, each in values])


@pytest.mark.parametrize(
    ("feedback", "m", "n", "k"),
    [
        ("binary", 26, 130, 7),
        ("binary", 22, 3000, 5),
        ("binary", 300, 70, 2),
        ("pairwise", 20, 70, 8),
        pytest.param("binary", 8, 200_000, 3, marks=pytest.mark.slow),
    ],
)
def test_a_scan_is_exact_with_long_suffixes_and_many_tasks(feedback, m, n, k):
    """Shards start anywhere, and each committee in them is counted directly."""
    rng = np.random.default_rng(k)
    table = (rng.random((m, n)) < 0.2).astype(np.int8) if feedback == "binary" else rng.random((m, n))
    work = scan.Scan(Question(table, feedback, k, []), 3)
    for start in (0, *rng.integers(work.total, size=3).tolist(), max(0, work.total - 300)):
        ranks = range(start, min(work.total, start + 300))
        counts = [round(n * value(table, scan.unrank(rank, m, k), feedback)) for rank in ranks]
        tally = work.solver((start, len(ranks)))
        assert tally.histogram == Counter(counts)
        assert tally.top == sorted(zip(counts, ranks, strict=True), key=lambda each: -each[0])[:3]


def test_ranks_beyond_64_bits_do_not_wrap():
    table = random_table(0, 200, 70)
    work = scan.Scan(Question(table, "binary", 30, []), 1)
    last = math.comb(200, 30) - 1
    assert work.solver((last, 1)).top == [(int(table[170:].any(axis=0).sum()), last)]
    assert scan.unrank(last, 200, 30) == list(range(170, 200))


def hard(seed=0, m=40):
    return (np.random.default_rng(seed).random((m, 150)) < 0.15).astype(np.int8)


@pytest.mark.parametrize("method", ["branch-and-bound", "exhaustive"])
def test_a_time_limit_gives_the_best_found_and_a_true_bound(method, monkeypatch):
    table = hard()
    exact = esel.optimum(table, 6).value
    monkeypatch.setattr(scan, "SHARD_WORDS", 1000)
    best = esel.optimum(table, 6, method=method, time_limit=1e-9)
    assert not best.optimal
    assert value(table, best.committee, "binary") == best.value <= exact <= best.upper_bound


def test_a_range_of_k_and_exclude():
    table = random_scores(1, 8, 50)
    best = esel.optimum(table, range(1, 4), exclude=[2])
    expected = [esel.optimum(np.delete(table, 2, axis=0), k).value for k in (1, 2, 3)]
    assert ([each.value for each in best.by_k], best.value, 2 in best.committee) == (expected, expected[-1], False)


@pytest.mark.parametrize("method", ["branch-and-bound", "exhaustive"])
def test_a_checkpoint_resumes_and_is_refused_for_another_question(tmp_path, monkeypatch, method):
    table = hard(m=30)
    for module, name, setting in (
        (scan, "SHARD_WORDS", 20_000),
        (lagrangian, "DIVE_WORK", 1),
        (lagrangian, "OPENING_DIVES", 20),
    ):
        monkeypatch.setattr(module, name, setting)
    solver, calls = (scan.Scanner if method == "exhaustive" else lagrangian.Subtrees), []
    solve_shard = solver.__call__

    def interrupted(self, shard):
        calls.append(shard)
        if len(calls) == 9:
            raise KeyboardInterrupt
        return solve_shard(self, shard)

    monkeypatch.setattr(solver, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        esel.optimum(table, 5, method=method, checkpoint=tmp_path)
    resumed = esel.optimum(table, 5, method=method, checkpoint=tmp_path)
    assert calls[9][0] == calls[8][0]
    assert resumed == esel.optimum(table, 5, method=method)
    for other, k, word in ((table[::-1], 5, "table"), (table, 4, "k")):
        with pytest.raises(esel.InputError, match=f"made with another {word}"):
            esel.optimum(other, k, method=method, checkpoint=tmp_path)
    saved = json.loads((tmp_path / "checkpoint.json").read_text())
    next(iter(saved["searches"].values()))["done_below"] += 1
    (tmp_path / "checkpoint.json").write_text(json.dumps(saved))
    with pytest.raises(esel.InputError, match="damaged"):
        esel.optimum(table, 5, method=method, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (
            hard(m=300),
            {"k": 20, "method": "exhaustive"},
            f"There are {math.comb(300, 20):,} committees.*branch-and-bound",
        ),
        ([[1, np.nan], [0, 1]], {}, "NaN or infinite, the first at row 0, column 1"),
        ([[1, None], [0, 1]], {}, "missing"),
        ([[1, 0], [1]], {}, "rectangular"),
        ([1, 0], {}, "candidates x tasks"),
        ([[1, 0]], {"k": 2}, "k: 2 is more than the 1 candidates"),
        ([[1, 0]], {"k": 0}, "k: should be greater"),
        ([[0.5]], {"feedback": "binary"}, "this table has 0.5"),
        ([[1]], {"max_cost": 1}, "every candidate needs a cost"),
        ([[1]], {"max_cost": 1, "costs": [2]}, "cheapest committee of 1 costs 2"),
        ([[1]], {"method": "milp", "workers": 2}, "one process"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_question_is_refused_at_once(table, options, message):
    with pytest.raises(esel.InputError, match=message):
        esel.optimum(table, **{"k": 1, **options})


def test_rows_are_named_as_for_a_replay_and_costs_must_be_numbers():
    assert esel.optimum(np.eye(3), 1, include=2, exclude=None).committee == [2]
    for costs in ({0: 1, 1: 1, 2: 1}, ["cheap"] * 3):
        with pytest.raises(esel.InputError, match="costs: give a list of numbers"):
            esel.optimum(np.eye(3), 1, costs=costs)


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("swebench-verified", [439, 451, 458]),
        ("mmlu-pro", [10542, 10822, 10983]),
        ("aslib-sat12-hand-solved", [460, 504, 525]),
        ("rewardbench", [2976, 2985, 2985]),
        ("alpacaeval2", [692, 783, 792]),
        ("tengu-bench", [117, 118, 119]),
    ],
)
def test_the_known_optima_of_public_tables(data, name, counts):
    scores = read_table([data / "matrices" / f"{name}.parquet"], Reading()).scores
    assert [each.covered for each in esel.optimum(scores, [3, 5, 7]).by_k] == counts
    sizes = [k for k in (3, 5, 7) if math.comb(len(scores), k) < 4e6]
    assert [esel.optimum(scores, k, method="exhaustive").covered for k in sizes] == counts[: len(sizes)]


@pytest.mark.parametrize(("unit", "limit"), [(1e-7, 7), (1, 0), (1, 2)])
def test_milp_keeps_to_a_limit_however_small_the_costs(unit, limit):
    rng = np.random.default_rng(0)
    table = rng.random((12, 60)) < np.linspace(0.1, 0.5, 12)[:, None]
    options = {"costs": unit * np.maximum(0, np.arange(12) - 2), "max_cost": unit * limit, "include": [0]}
    best = esel.optimum(table, 3, method="milp", **options)
    assert best.cost <= unit * limit * (1 + 1e-8)
    assert best.value == esel.optimum(table, 3, **options).value
