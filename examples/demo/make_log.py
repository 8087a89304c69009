"""Writes log.jsonl: a synthetic month of a gateway's traffic, as LiteLLM logs it.

No model gave these replies. They are the answers in tasks.jsonl, which are model-labelled, and the times, tokens and
costs are made up.
"""

import json
import random
from pathlib import Path

HERE, START, MONTH = Path(__file__).parent, 1_780_000_000, 30 * 86400

chance = random.Random(0)
tasks = [json.loads(line) for line in (HERE / "tasks.jsonl").read_text(encoding="utf-8").splitlines()]
chance.shuffle(tasks)
with (HERE / "log.jsonl").open("w", encoding="utf-8") as log:
    for number, task in enumerate(tasks):
        reply, began, failed = task["answers"][0], START + number * MONTH // len(tasks), chance.random() < 0.02
        read, written = 8 + len(task["question"]) // 4, 1 + len(reply) // 4
        record = {
            "id": f"synthetic-{number:03}",
            "call_type": "acompletion",
            "status": "failure" if failed else "success",
            "cache_hit": not failed and chance.random() < 0.03,
            "model": "large",
            "startTime": began,
            "endTime": began + round(chance.uniform(1, 4), 2),
            "messages": [{"role": "user", "content": task["question"]}],
            "model_parameters": {"temperature": 0, "max_tokens": 32},
            "response": {} if failed else {"choices": [{"message": {"role": "assistant", "content": reply}}]},
            "prompt_tokens": read,
            "completion_tokens": written,
            "response_cost": round((5 * read + 20 * written) / 1e6, 9),
        }
        print(json.dumps(record, ensure_ascii=False, separators=(",", ":")), file=log)
