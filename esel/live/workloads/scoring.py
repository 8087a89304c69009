"""What decides a config's outcomes: a grader, or a judge."""

from collections.abc import Sequence

from esel.core.budget import CallsPerQuery
from esel.core.inputs.records import Record
from esel.models.config.models import FunctionJudge, JudgeConfig
from esel.models.config.project import Project, Setup
from esel.models.config.schema import Config
from esel.models.config.sources import Sources
from esel.models.graders.builtin import ModelGraded, Rule
from esel.models.graders.custom import Custom
from esel.models.graders.grader import Grader
from esel.models.judging.judge import Judge


def feedback_of(config: Config) -> tuple[str, CallsPerQuery]:
    """The kind of feedback, and the calls that it takes."""
    if config.grader is not None or config.judge is None:
        return config.feedback or "binary", CallsPerQuery(1, int(config.judge is not None))
    return "pairwise", CallsPerQuery(1, 2 if config.judge.orders == "both" else 1)


def offers_tools(setup: Setup) -> bool:
    """If any candidate is offered some, making no call is a vote too."""
    return any(each.prompt.tools or "tools" in setup.sampling_of(name) for name, each in setup.pairings.items())


def scorer_of(project: Project, tasks: Sequence[Record], sources: Sources) -> Grader | Judge:
    """Building it checks every task."""
    config, variables, folder, place = project.config, project.variables, project.folder, project.file.place
    if config.judge:
        gold = config.grader.gold if isinstance(config.grader, ModelGraded) else None
        return Judge(
            _with_input(config, config.judge, tasks),
            config.models,
            tasks,
            variables,
            folder,
            place("judge"),
            sources,
            gold,
        )
    assert isinstance(config.grader, Rule | Custom)
    return Grader(config.grader, tasks, variables, folder, place("grader"))


def _with_input(config: Config, judge: JudgeConfig, tasks: Sequence[Record]) -> JudgeConfig:
    """A policy's judge that names no input is shown the conversation, where the tasks have no question."""
    if isinstance(judge, FunctionJudge) or "input" in judge.model_fields_set or not config.for_policy:
        return judge
    if any(judge.input in task.fields or "messages" not in task.fields for task in tasks):
        return judge
    return judge.model_copy(update={"input": "messages.transcript"})
