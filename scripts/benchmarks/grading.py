"""The built-in graders against published grades of real replies.

python scripts/benchmarks/grading.py FOLDER [DISAGREEMENTS.jsonl]

FOLDER holds these files, from these GitHub repositories:
- `mmlu-pro/*.zip`: TIGER-AI-Lab/MMLU-Pro, `eval_results/`
- `gsm8k/example_model_solutions.jsonl`: openai/grade-school-math
- `math-l5/*.json`: WildEval/ZeroEval, `result_dirs/math-l5/`. The grades by its rule come from ESEL_DATA.
- `math/results-math-*.jsonl`: iiis-ai/cumulative-reasoning, `MATH/results/`

The rules were adjusted on ten of the models in MMLU-Pro, on six in MATH level 5, and on the last set.
"""

import asyncio
import json
import os
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import math_verify
from pydantic import TypeAdapter

from esel.core.inputs.records import Record
from esel.core.outcomes import Verdict
from esel.models.graders import GraderConfig
from esel.models.graders.grader import Grader
from esel.models.processes import CallFailed


class Graded(NamedTuple):
    source: str
    reply: str
    gold: str
    published: bool


def lines(folder: Path, pattern: str) -> Iterator[tuple[str, Any]]:
    return ((path.stem, json.loads(line)) for path in sorted(folder.glob(pattern)) for line in path.open())


def mmlu_pro(folder: Path) -> Iterator[Graded]:
    for path in sorted(folder.glob("mmlu-pro/*.zip")):
        with zipfile.ZipFile(path) as archive:
            rows = json.loads(archive.read(archive.namelist()[0]))
        for row in (row for row in rows if isinstance(row, dict)):
            reply = row.get("model_outputs") or row.get("generated_text") or ""
            yield Graded(path.stem, reply, row["answer"], row["pred"] == row["answer"])


def gsm8k(folder: Path) -> Iterator[Graded]:
    for _, row in lines(folder, "gsm8k/example_model_solutions.jsonl"):
        gold = row["ground_truth"].rpartition("A:")[2]
        solved = ((name, each) for name, each in row.items() if isinstance(each, dict))
        yield from (Graded(name, each["solution"], gold, each["is_correct"]) for name, each in solved)


def math(folder: Path) -> Iterator[Graded]:
    for name, row in lines(folder, "math/results-math-*.jsonl"):
        yield Graded(name, row["final_solution"], row["ground_truth_answer"], row["correctness"] == "Correct")


def math_level_5(folder: Path) -> Iterator[Graded]:
    """ZeroEval publishes replies and accuracies. The public table has the grades that its rule gives."""
    import pyarrow.parquet as pq

    for path in sorted(folder.glob("math-l5/*.json")):
        table = pq.read_table(Path(os.environ["ESEL_DATA"]) / "answers" / "zeroeval-math-l5.parquet").to_pylist()
        grades = {row["task"]: row["score"] == 1 for row in table if row["candidate"] == path.stem}
        for row in json.loads(path.read_text()) if grades else ():
            yield Graded(path.stem, row["output"][0], row["answer"], grades[f"{row['id']:04}"])


async def verdicts(kind: str, cases: list[Graded]) -> list[Verdict]:
    config: Any = TypeAdapter(GraderConfig).validate_python({"type": kind, "gold": "gold"})
    grader = Grader(config, [Record(case.source, {"gold": case.gold}) for case in cases], {}, Path(), "grader")
    found = []
    for task, case in enumerate(cases):
        try:
            found.append(Verdict(await grader.grade(task, case.reply)))
        except CallFailed:
            found.append(Verdict.UNDECIDED)
    grader.close()
    return found


def by_math_verify(case: Graded) -> bool:
    """As its own manual has it."""
    return bool(math_verify.verify(math_verify.parse(f"${case.gold.strip()}$"), math_verify.parse(case.reply)))


def main(folder: Path, out: Path | None) -> None:
    differing = []
    print("| Replies | Count | Grader | Disagrees | Only esel says right | Worst model | Math-Verify disagrees |")
    for read, kinds in (
        (math, ["math"]),
        (math_level_5, ["math"]),
        (gsm8k, ["numeric", "math"]),
        (mmlu_pro, ["multiple-choice"]),
    ):
        if not (cases := list(read(folder))):
            continue
        peer = "" if read is mmlu_pro else f"{sum(by_math_verify(c) != c.published for c in cases) / len(cases):.2%}"
        for kind in kinds:
            found = zip(cases, asyncio.run(verdicts(kind, cases)), strict=True)
            off = [(case, verdict) for case, verdict in found if (verdict is Verdict.RIGHT) != case.published]
            differing += [{"grader": kind, "verdict": verdict.value, **case._asdict()} for case, verdict in off]
            worst = max(
                sum(case.source == source for case, _ in off) / sum(case.source == source for case in cases)
                for source in {case.source for case in cases}
            )
            shares = f"{len(off) / len(cases):.2%} | {sum(not case.published for case, _ in off) / len(cases):.2%}"
            print(f"| {read.__name__} | {len(cases):,} | {kind} | {shares} | {worst:.2%} | {peer} |", flush=True)
    if out:
        out.write_text("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in differing))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]) if len(sys.argv) > 2 else None)
