"""promptfoo's results, as JSON (versions 1 to 3) or JSONL. Each column, a provider with a prompt, is a run."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from esel.core.hashing import digest
from esel.core.inputs.records import as_name, json_values
from esel.core.inputs.text import read_text
from esel.tables.layout import Reading
from esel.tables.logs.run import (
    EvalRun,
    LoggedSample,
    labels_from,
    metrics_of,
    number,
    numbers,
    settings_in,
    shown,
    tokens_in,
)

FAILED_ASSERTION, ERROR = 1, 2  # promptfoo's `failureReason`
MAX_LABEL = 40
# Older versions say that a grading model failed only in the words of the reason.
_MODEL_GRADED = re.compile(r"llm-rubric|model-graded|factuality|g-eval|answer-relevance|context-|select-best|similar")
_GRADERS_ERROR = re.compile(
    r"Could not (?:extract JSON|perform remote grading)|(?:llm-rubric|Model grader) produced (?:a )?malformed response"
    r"|Error parsing output|No output$|API (?:call |response )?error|Unknown error fetching embeddings"
)


def read_results(path: Path, reading: Reading) -> list[EvalRun]:
    values = [value for _, value in json_values(path, read_text(path), unique_keys=False)]
    if len(values) == 1 and "results" in values[0]:
        summary = values[0]["results"] if isinstance(values[0]["results"], dict) else values[0]
    else:
        summary = {"results": values}
    configured = (values[0].get("config") or {}).get("providers") if len(values) == 1 else None
    heads = summary["table"]["head"]["prompts"] if "table" in summary else summary.get("prompts", [])
    results = _from_table(summary["table"]) if "table" in summary else summary["results"]
    columns = defaultdict(list)
    for result in sorted(results, key=lambda result: (result["promptIdx"], result.get("testIdx", 0))):
        columns[result["promptIdx"]].append(result)
    ids: dict[int, str] = {}  # by row. A provider may add variables of its own, so the first column speaks for all.
    several_prompts = len({_label(column[0]["prompt"]) for column in columns.values()}) > 1

    runs = []
    for index, column in columns.items():
        provider, head = column[0]["provider"], heads[index] if heads else {}
        checked = [each for each in column if (each.get("gradingResult") or {}).get("reason") != "No assertions"]
        label, samples = _label(column[0]["prompt"]), [_sample(result, ids, reading) for result in checked]
        error = str(column[0].get("error")).partition("\n")[0]
        config = _config_of(provider, configured)
        run = EvalRun(
            path,
            provider.get("label") or provider["id"],
            "",
            samples,
            metrics_of(samples),
            variant=_prompt_name(label) if several_prompts else "",
            prompt=head.get("raw", ""),
            setup=digest([index, label]),
            sampling=settings_in(config),
            base_url=config.get("apiBaseUrl") or "",
            started=summary.get("timestamp", ""),
            why_unscored=f"every call ended in an error, such as {error[:200]!r}"
            if checked
            else "no test has assertions",
        )
        counts = head.get("metrics") or {}
        # Older versions count an error as a failure.
        if "testErrorCount" in counts or all(sample.scores for sample in samples):
            passed, failed = counts.get("testPassCount", 0), counts.get("testFailCount", 0)
            run.headlines = {("pass", ""): passed / (passed + failed)} if passed + failed else {}
        if unchecked := len(column) - len(checked):
            run.headlines = {}
            run.notes.append(
                f"{path}: {unchecked:,} tests were left out. They have no assertions, so any reply passes."
            )
        runs.append(run)
    return runs


def _config_of(provider: dict[str, Any], configured: Any) -> dict[str, Any]:
    """A result names its provider, whose settings are in the config. Without labels, several may go by that name."""
    name = provider.get("label") or provider["id"]
    entries = [each for each in (configured if isinstance(configured, list) else ()) if isinstance(each, dict)]
    found = [each.get("config") for each in entries if (each.get("label") or each.get("id")) == name]
    return found[0] if len(found) == 1 and isinstance(found[0], dict) else {}


def _from_table(table: dict[str, Any]) -> list[dict[str, Any]]:
    """Before version 3, only the table says which column a result is in."""
    heads = table["head"]["prompts"]
    return [
        {
            **output,
            "promptIdx": index,
            "provider": {"id": heads[index].get("provider") or output.get("provider") or "provider"},
            "prompt": heads[index],
            "success": output["pass"],
            "error": None if output["pass"] else output.get("text"),
            "response": {"output": output.get("text") if output["pass"] else output["text"].split("\n---\n", 1)[-1]},
            "vars": dict(zip(table["head"]["vars"], row["vars"], strict=False)),
            "testCase": row.get("test") or {},
        }
        for row in table["body"]
        for index, output in enumerate(row["outputs"])
        if output
    ]


def _label(prompt: dict[str, Any]) -> str:
    return str(prompt.get("label") or prompt.get("display") or prompt["raw"])


def _prompt_name(label: str) -> str:
    """A prompt that was given no label has its whole template for one."""
    given = len(label) <= MAX_LABEL and not any(mark in label for mark in ("{{", "\n"))
    return label if given else f"prompt-{digest(label)[:6]}"


def _sample(result: dict[str, Any], ids: dict[int, str], reading: Reading) -> LoggedSample:
    test, response = result.get("testCase") or {}, result.get("response") or {}
    variables = test.get("vars") or result.get("vars") or {}
    content = digest([variables, test.get("assert") or []])  # a test has no id, and its place in the file may change
    scores = {"pass": result["success"], "score": result.get("score")}
    named = {name: score for name, score in (result.get("namedScores") or {}).items() if name not in scores}
    name = f"{as_name(test.get('description') or 'test')} ({content[:12]})"
    return LoggedSample(
        ids.setdefault(result["testIdx"], name) if "testIdx" in result else name,
        {} if _errored(result) else numbers(scores | named),
        question=shown("\n".join(f"{name}: {shown(value)}" for name, value in variables.items())),
        reply=shown(response.get("output")),
        cost=number(result.get("cost")) or None,  # a cached or unpriced call has 0
        tokens=tokens_in([response.get("tokenUsage") or {}], "prompt", "completion"),
        labels=labels_from(variables | (test.get("metadata") or {}), reading),
    )


def _errored(result: dict[str, Any]) -> bool:
    """Whether the provider, or a model that grades, failed. A failed assertion sets `error` too."""
    if result["success"]:
        return False
    grading = result.get("gradingResult")
    if not grading:
        return result.get("failureReason") != FAILED_ASSERTION and bool(result.get("error"))
    failed = [part for part in grading.get("componentResults") or [grading] if not part.get("pass")]
    only_graders = bool(failed) and all(map(_is_graders_error, failed))
    return result.get("failureReason") == ERROR or only_graders


def _is_graders_error(part: dict[str, Any]) -> bool:
    by_model = _MODEL_GRADED.search(str((part.get("assertion") or {}).get("type")))
    return bool(
        (part.get("metadata") or {}).get("graderError") or (by_model and _GRADERS_ERROR.match(str(part.get("reason"))))
    )
