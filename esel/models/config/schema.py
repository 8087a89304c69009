"""The config file's schema. `docs/config.md` is its manual."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationError, field_validator, model_validator

from esel.core.errors import InputError
from esel.core.inputs.text import known_encoding
from esel.core.inputs.validation import explain
from esel.core.inputs.yaml_file import YamlFile
from esel.core.settings import Feedback, Names, Settings, Strict
from esel.models.config.models import JsonOptions, JudgeConfig, ModelConfig, PromptConfig, Sampling
from esel.models.graders import GraderConfig
from esel.models.graders.builtin import ModelGraded

NOT_WITH_INSPECT = ("tasks", "prompts", "grader", "judge", "checker", "confidence", "known", "max_latency")


class FieldsConfig(Strict):
    id: str | None = None
    cluster: str | None = None
    group: str | None = None
    weight: str | Literal[False] | None = None


class InspectConfig(Strict):
    task: Annotated[str, Field(min_length=1)]
    args: JsonOptions = {}
    score: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        return {"task": value} if isinstance(value, str) else value


class Config(Settings):
    schedule: Literal["rounds", "async"] = "async"
    inspect: InspectConfig | None = None
    tasks: Annotated[Names, Field(min_length=1)]
    fields: FieldsConfig = FieldsConfig()
    encoding: Annotated[str, AfterValidator(known_encoding)] | None = None
    columns: Names = ()
    known: Names = ()
    vars: Any = None
    models: Annotated[dict[str, ModelConfig], Field(min_length=1)]
    prompts: dict[str, PromptConfig] = {}
    sampling: Sampling = {}
    feedback: Feedback | None = None
    grader: GraderConfig | None = None
    judge: JudgeConfig | None = None
    checker: GraderConfig | None = None
    confidence: Literal["logprobs"] | None = None
    on_truncation: Literal["grade", "miss", "unknown"] = "grade"
    on_load_failure: Literal["stop", "drop"] = "stop"

    @model_validator(mode="before")
    @classmethod
    def _has_one_source_of_tasks(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and data.get("inspect")):
            return data
        if given := [key for key in NOT_WITH_INSPECT if data.get(key)]:
            raise ValueError(f"an Inspect task has its own samples, prompts and scorer. Remove {', '.join(given)}")
        return {**data, "tasks": ["inspect"]}

    @field_validator("vars")
    @classmethod
    def _is_file_or_mapping(cls, value: Any) -> Any:
        if not isinstance(value, str | dict | None):
            raise ValueError("give a YAML file's name, or a mapping of keys to values")
        return value

    @field_validator("checker")
    @classmethod
    def _needs_no_key(cls, checker: Any) -> Any:
        if getattr(checker, "gold", None) is not None:
            raise ValueError(
                "a checker judges requests that have no right answer. Use code, json with a schema, regex with no "
                "gold, or your own function"
            )
        return checker

    @model_validator(mode="after")
    def _has_one_signal(self) -> Self:
        if self.checker and self.confidence:
            raise ValueError("a cascade stops on one signal, so give either checker or confidence")
        return self

    @model_validator(mode="after")
    def _has_one_kind_of_feedback(self) -> Self:
        if self.inspect:
            if self.feedback == "pairwise" or any(model.prompts for model in self.models.values()):
                raise ValueError("an Inspect task gives binary or score feedback, and its models have no prompts")
            if self.fields.id:
                raise ValueError("an Inspect task's samples have their own ids. Remove fields.id")
            return self
        if isinstance(self.grader, ModelGraded):
            if self.judge is None or self.judge.backend == "python":
                raise ValueError("a grader of type model needs a judge: section that names the model")
        elif (self.grader is None) == (self.judge is None):
            raise ValueError("give either grader (for right or wrong) or judge (for comparing two answers)")
        if self.feedback and (self.feedback == "pairwise") != (self.grader is None):
            raise ValueError("a grader gives binary or score feedback, and a judge alone gives pairwise")
        return self


def parse_config(file: YamlFile, overrides: dict[str, object]) -> Config:
    try:
        config = Config.model_validate({**file.data, **overrides})
        return Config.model_validate({**file.data, **overrides}) if file.keep_text(config) else config
    except ValidationError as error:
        faults = [
            f"{f'--{path[0]}' if path and path[0] in overrides else file.place(*path)}: {text}"
            for path, text in explain(error, Config)
        ]
        raise InputError("\n".join(faults)) from None
