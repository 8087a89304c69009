"""Times `esel init` on a large synthetic LiteLLM log, against parsing each of its lines with `json`.

python scripts/benchmarks/logs.py [--requests N] [--bytes B] [--folder DIR]
"""

import argparse
import json
import random
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import timed

WORDS = "the order was late and I would like to know when my refund for invoice will arrive please".split()  # noqa: SIM905


def write_log(path: Path, requests: int, size: int) -> None:
    """Sessions have three turns. Of a line's bytes beyond the least, half are the gateway's own small keys."""
    chance, spare = random.Random(0), max(0, size - 620)
    notes = {f"setting_{key:03}": None for key in range(spare // 42)}
    text = " ".join(chance.choices(WORDS, k=spare))[: spare // 4]
    record = {
        "id": "chatcmpl-@N",
        "trace_id": "session-@S",
        "call_type": "acompletion",
        "status": "success",
        "cache_hit": None,
        "startTime": "@T",
        "endTime": "@E",
        "model": "large",
        "metadata": notes,
        "response_cost": 0.002,
        "prompt_tokens": 120,
        "completion_tokens": 80,
        "messages": [{"role": "system", "content": "Help our customers."}, {"role": "user", "content": f"@N {text}"}],
        "response": {
            "choices": [{"finish_reason": "stop", "message": {"role": "assistant", "content": text or "Yes."}}]
        },
        "model_parameters": {"temperature": 0.2, "max_tokens": 500},
    }
    line = json.dumps(record).replace('"@T"', "%(T)d").replace('"@E"', "%(E)d")
    line = line.replace("@N", "%(N)d").replace("@S", "%(S)d") + "\n"
    with path.open("w") as file:
        for number in range(requests):
            began = 1_780_000_000 + 2 * number
            file.write(line % {"N": number, "S": number // 3, "T": began, "E": began + 1})


def parse_some(path: Path, count: int) -> None:
    with path.open("rb") as file:
        for _ in range(count):
            json.loads(file.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=1_000_000)
    parser.add_argument("--bytes", type=int, default=1000, help="of one line")
    parser.add_argument("--folder", help="for the log, which is deleted afterwards")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=given.folder) as folder:
        write_log(log := Path(folder) / "log.jsonl", given.requests, given.bytes)
        command = [sys.executable, "-m", "esel", "init", str(log), "--out", f"{folder}/esel.yaml", "--json"]
        wall, ran = timed(lambda: subprocess.run(command, check=True, capture_output=True))
        used, written = resource.getrusage(resource.RUSAGE_CHILDREN), json.loads(ran.stdout)
        parsing = 10 * timed(lambda: parse_some(log, given.requests // 10), clock=time.process_time)[0]
        print(f"{written['tasks']:,} of {written['log']['requests']:,} requests, in {log.stat().st_size / 1e9:.2f} GB")
        print(f"{used.ru_utime + used.ru_stime:.1f} s of CPU, {wall:.1f} s in all, {used.ru_maxrss / 1000:.0f} MB")
        print(f"json.loads alone would take {parsing:.1f} s of CPU, by the first tenth of the lines")


if __name__ == "__main__":
    main()
