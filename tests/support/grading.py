"""A grader on one task."""

import asyncio
from pathlib import Path

from pydantic import TypeAdapter

from esel.core.inputs.records import Record
from esel.core.outcomes import Miss, Verdict, grade_text
from esel.models.graders import GraderConfig
from esel.models.graders.grader import Grader


def grader_for(section, tasks, folder=Path()):
    config = TypeAdapter(GraderConfig).validate_python(section)
    records = [Record(f"tasks, line {line}", task) for line, task in enumerate(tasks, 1)]
    return Grader(config, records, {"marker": {"ja": "答え:"}}, folder, "grader")


def verdicts(grader, cells):
    """Of (task, reply) pairs, all at once. An exception stands for itself."""

    async def graded():
        return await asyncio.gather(*(grader.grade(*cell) for cell in cells), return_exceptions=True)

    try:
        return [grade_text(each) if isinstance(each, Verdict | Miss) else each for each in asyncio.run(graded())]
    finally:
        grader.close()


def grade(kind, gold, reply, **options):
    grader = grader_for({"type": kind, "gold": "gold", **options}, [{"gold": gold, "lang": "ja"}])
    return verdicts(grader, [(0, reply)])[0]
