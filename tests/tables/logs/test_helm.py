import pytest

from tests.support.logs import (
    helm_run,
    read,
    rows,
    said,
    write,
)
from tests.tables.logs.helpers import refusal


def test_helm_takes_the_main_metric_and_split_and_no_perturbations(tmp_path):
    entries = [
        ("id1", "valid", {"num_references": 4, "quasi_exact_match": 1, "exact_match": 0}, {}),
        ("id2", "test", {"quasi_exact_match": 0, "exact_match": 1}, {}),
        ("id2", "test", {"logprob": -2}, {}),
        ("id2", "test", {"exact_match": 0}, {"perturbation": {"name": "typos"}}),
        ("id3", "test", {"exact_match": 1}, {}),
        ("id3", "test", {"exact_match": 0}, {"train_trial_index": 1}),
    ]
    run = helm_run(tmp_path / "run", "org/m", entries)
    table = read(tmp_path, trials="mean")
    assert rows(table) == rows(read(run / "per_instance_stats.json", trials="mean")) == {"org/m": [1, 0.5]}
    assert "exact_match (--metric also offers quasi_exact_match, logprob) and the split test" in said(table)
    task = "mmlu:subject=art/id2"
    assert (table.texts.answers["org/m", task], table.texts.golds[task]) == ("ink", "oil")
    assert rows(read(run, filter="all", trials="mean")) == {"org/m": [0, 1, 0.5]}
    assert rows(read(run, filter="valid", metric="quasi_exact_match")) == {"org/m": [1]}

    (run / "per_instance_stats.json").unlink()
    assert "has neither" in refusal(run)
    write(run / "display_predictions.json", [{"instance_id": "id2", "stats": {"exact_match": 1}}])
    assert rows(read(run)) == {"org/m": [1]}
    (run / "run_spec.json").unlink()
    assert "has no run_spec.json" in refusal(run)


@pytest.mark.parametrize(
    ("scenario", "metrics", "taken"),
    [
        ("narrative_qa", ["exact_match", "quasi_exact_match", "f1_score"], "f1_score"),
        ("boolq", ["exact_match", "quasi_exact_match", "f1_score"], "quasi_exact_match"),
        ("gsm", ["exact_match_indicator", "final_number_exact_match"], "final_number_exact_match"),
        ("mine", ["logprob", "style"], None),
    ],
)
def test_helm_scenarios_have_their_own_metrics(tmp_path, scenario, metrics, taken):
    helm_run(tmp_path, "m", [("id1", "valid", dict.fromkeys(metrics, 1), {})], scenario, "generation")
    if taken:
        assert f"Took the metric {taken} " in said(read(tmp_path))
    else:
        assert "Pick one with --metric: logprob, style" in refusal(tmp_path)
