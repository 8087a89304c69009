"""Logs that other people's runs wrote. Each headline is taken from the log here, without esel's readers."""

import json
import zipfile

import numpy as np
import pytest

from esel import InputError
from tests.support.commands import answer
from tests.support.logs import read, rows, said
from tests.tables.logs.helpers import refusal


@pytest.fixture
def formats(data):
    return data / "formats"


def test_inspect_headlines(formats):
    paths = [path for path in (formats / "inspect").glob("*/*") if path.parent.name != "edge"]
    assert len(paths) == 11
    for path in paths:
        log = json.loads(zipfile.ZipFile(path).read("header.json") if path.suffix == ".eval" else path.read_text())
        assert read(path).scores.mean() == pytest.approx(log["results"]["scores"][0]["metrics"]["accuracy"]["value"])
    means = {name: np.mean(own) for name, own in rows(read(formats / "inspect" / "popularity")).items()}
    assert [means[f"google/gemini-2.5-flash-lite#{run}"] for run in (1, 2)] == [0.68, 0.7]


def test_logs_without_outcomes(formats):
    for path in (formats / "inspect" / "edge").iterdir():
        with pytest.raises(InputError, match="holds no scores"):
            read(path)
    with pytest.raises(InputError, match="every call ended in an error"):
        read(formats / "promptfoo" / "provider-errors-v3.json")


def test_helm_headlines(formats):
    checked = 0
    for run in (formats / "helm").iterdir():
        for stat in json.loads((run / "stats.json").read_text()):
            name = stat["name"]
            if name["name"] in ("exact_match", "f1_score", "rouge_l") and "perturbation" not in name:
                assert read(run, metric=name["name"], filter=name["split"]).scores.mean() == pytest.approx(stat["mean"])
                checked += 1
    assert checked == 10
    means = [read(run).scores.mean() for run in sorted((formats / "helm").iterdir())]
    assert means == pytest.approx([1 / 9, 1 / 9, 0.17424242])


def test_promptfoo_headlines(formats):
    log = json.loads((path := formats / "promptfoo" / "multiplication-v3.json").read_text())["results"]
    assert (table := read(path)).scores.sum(axis=1).tolist() == [
        head["metrics"]["testPassCount"] for head in log["prompts"]
    ]
    assert (table.scores == 0).sum() == log["stats"]["failures"]
    assert "no test has assertions" in refusal(formats / "promptfoo" / "translation-v2.json")


def test_lm_eval_samples_are_excerpts_and_are_said_to_be(formats):
    table = read(formats / "lm-eval" / "gsm8k")
    assert table.scores.sum(axis=1).tolist() == [1, 2]
    assert "only 3 of the 100 tasks" in said(table)
    assert "the log records 0.77" in said(table)
    assert read(formats / "lm-eval" / "math-perturbed").scores.tolist() == [[0] * 10]


def test_preflib(formats):
    shapes = [read(path).scores.shape for path in sorted((formats / "preflib").iterdir())]
    assert shapes == [(4, 475), (4, 475), (30, 9), (9, 146), (10, 5000), (16, 365), (54, 31)]
    partial, completed = (formats / "preflib" / f"00002-00000001.{kind}" for kind in ("soi", "toc"))
    assert (
        answer("opt", partial, "-k", 2, "--missing", "miss")["covered"] == answer("opt", completed, "-k", 2)["covered"]
    )


def test_battles(formats):
    assert read(formats / "battles" / "arena-hard-battles.jsonl").scores.shape == (4, 120)
    assert read(formats / "battles" / "ja-vicuna-gpt4").scores.shape == (6, 80)
    result = answer("select", formats / "battles" / "llmfao-crowd-comparisons.csv", "-k", 3)
    assert "20,104 of the 22,243 comparisons among 59 candidates on 13 tasks" in result["warnings"][0]
    assert result["holdout"]["interval"] == pytest.approx([0, 1], abs=0.01)
