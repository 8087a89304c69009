"""The `code` and `json` graders against published grades of real replies.

python scripts/benchmarks/grading_agents.py FOLDER [DISAGREEMENTS.jsonl]

FOLDER holds these files, from these GitHub repositories:
- `bfcl/`: bbrowning/bfcl-vllm-results, `results/2025-11-12-harmony-fixes/`
- `bfcl-keys/`: ShishirPatil/gorilla, the single-turn files of `possible_answer/`
- `HumanEval.jsonl`: openai/human-eval
- `human-eval/`: the `*_results.jsonl` of BoyuanJackChen/human-eval, chirag127/human-eval, jcanode/human-eval-test,
  and claireeeeeeee/human-eval's `new_pair/`
- `evalplus/`: evalplus/evalplus at 7887006, `inferenced_output/`; and MBPP's `sanitized-mbpp.json`
- `mapcoder/`: Md-Ashraful-Pramanik/MapCoder, `final-results/` without `Ablation/`. The rules were adjusted on this set.
"""

import asyncio
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from esel.core.errors import InputError
from esel.core.inputs.records import Record, as_text
from esel.core.outcomes import Grade, Verdict, grade_text
from esel.models.graders import GraderConfig
from esel.models.graders.grader import Grader

TOOL_CALLS, CODE = {"type": "json", "gold": "gold"}, {"type": "code"}


class Published(NamedTuple):
    source: str
    task: dict[str, Any]
    reply: str
    right: bool


def rows(path: Path) -> list[Any]:
    return [json.loads(line) for line in path.open()]


def bfcl(folder: Path) -> Iterator[Published]:
    """A score file lists only the failures. Java and JavaScript, and tasks where any call will do, are left out."""
    keys = {row["id"]: row["ground_truth"] for path in folder.glob("bfcl-keys/*.json") for row in rows(path)}
    for path in sorted(folder.glob("bfcl/result/**/*_result.json")):
        scores = Path(str(path).replace("/result/", "/score/").replace("_result.json", "_score.json"))
        if "java" in path.name or "_relevance" in path.name or "multi_turn" in path.name:
            continue
        failed = {row["id"] for row in rows(scores)[1:]}
        for row in rows(path):
            gold = [] if "irrelevance" in row["id"] else keys[row["id"]]
            source = f"{path.parent.parent.name} {row['id']}"
            yield Published(source, {"gold": gold}, as_text(row["result"]), row["id"] not in failed)


def evalplus(folder: Path) -> Iterator[Published]:
    """Its grades on the base tests, which are those of HumanEval and, but for a few, of the sanitized MBPP."""
    if not (home := folder / "evalplus").exists():
        return
    tasks = {task["task_id"]: task for task in rows(folder / "HumanEval.jsonl")}
    tasks |= {f"Mbpp/{task['task_id']}": task for task in json.loads((home / "sanitized-mbpp.json").read_text())}
    for path in sorted(home.glob("*/*_eval_results.json")):
        for name, (first, *_) in json.loads(path.read_text())["eval"].items():
            yield Published(f"{path.stem} {name}", tasks[name], first["solution"], first["base_status"] == "pass")


def openai_harness(folder: Path) -> Iterator[Published]:
    """What HumanEval's own harness wrote, for whichever models people ran it on."""
    paths = sorted(folder.glob("human-eval/**/*_results.jsonl"))
    tasks = {task["task_id"]: task for task in rows(folder / "HumanEval.jsonl")} if paths else {}
    for path, row in ((each, line) for each in paths for line in rows(each)):
        source = f"{path.relative_to(folder)} {row['task_id']}"
        reply = row["completion"]["choices"][0]["text"] if isinstance(row["completion"], dict) else row["completion"]
        yield Published(source, tasks[row["task_id"]], reply, row["passed"])


def _mapcoder(folder: Path, benchmark: str) -> Iterator[Published]:
    """Every file that records replies. Where a method makes several calls, the reply is the code that it ends with."""
    for path in sorted(folder.glob(f"mapcoder/*/{benchmark}/*.jsonl")):
        for row in (row for row in rows(path) if "responses" in row):
            yield Published(f"{path.stem} {row['task_id']}", row, row["responses"][0], row["is_solved"])


def human_eval(folder: Path) -> Iterator[Published]:
    return _mapcoder(folder, "HumanEval")


def mbpp(folder: Path) -> Iterator[Published]:
    return _mapcoder(folder, "MBPP")


def apps(folder: Path) -> Iterator[Published]:
    """Without the tasks whose right outputs are not text, on which the published harness failed every reply."""
    for case in _mapcoder(folder, "APPS"):
        if all(isinstance(output, str) for test in case.task["test_list"] for output in test["output"]):
            yield case


async def grade(section: dict[str, Any], case: Published, turns: asyncio.Semaphore) -> Grade | None:
    """None if the task is refused."""
    config: Any = TypeAdapter(GraderConfig).validate_python(section)
    async with turns:
        try:
            grader = Grader(config, [Record(case.source, case.task)], {}, Path(), "grader")
        except InputError:
            return None
        try:
            return await grader.grade(0, case.reply)
        finally:
            grader.close()


async def main(folder: Path, out: Path | None) -> None:
    differing, turns = [], asyncio.Semaphore(2)
    print("| Replies | Count | Published as right | Tasks refused | Only esel passes | Only esel fails | Disagrees |")
    for read in (bfcl, openai_harness, evalplus, human_eval, mbpp, apps):
        section = TOOL_CALLS if read is bfcl else CODE
        if not (cases := list(read(folder))):
            continue
        grades = await asyncio.gather(*(grade(section, case, turns) for case in cases))
        graded = [(case, found) for case, found in zip(cases, grades, strict=True) if found is not None]
        off = [(case, found) for case, found in graded if (found is Verdict.RIGHT) != case.right]
        differing += [{"set": read.__name__, "verdict": grade_text(found), **case._asdict()} for case, found in off]
        right, lost = sum(case.right for case, _ in graded), sum(case.right for case, _ in off)
        counts = f"{len(graded):,} | {right:,} | {len(cases) - len(graded)} | {len(off) - lost} | {lost}"
        print(f"| {read.__name__} | {counts} | {len(off) / len(graded):.2%} |", flush=True)
    if out:
        out.write_text("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in differing))


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]), Path(sys.argv[2]) if len(sys.argv) > 2 else None))
