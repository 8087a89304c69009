"""Templates from the config, filled from a task. A task's text is only ever a value, never a template."""

from collections.abc import Iterable, Mapping, Sized
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import jinja2
from jinja2 import meta, nodes
from jinja2.runtime import Context
from jinja2.sandbox import ImmutableSandboxedEnvironment

from esel.core.errors import InputError, describe, suggest
from esel.core.inputs.records import Record, shuffled

# For one template on one task.
MAX_STEPS = 10_000_000  # passes of a loop
MAX_CHARACTERS = 100_000_000
STEPS_A_CALL = 20
MAX_BITS = 1_000_000  # of a number that it works out

_steps: ContextVar[int] = ContextVar("steps")


class _PastLimit(Exception):
    pass


def _count_steps(steps: int) -> None:
    _steps.set(total := _steps.get(0) + steps)
    if total > MAX_STEPS:
        raise _PastLimit(f"its loops and calls take more than the limit of {MAX_STEPS:,} steps")


def _check_length(length: int) -> None:
    if length > MAX_CHARACTERS:
        raise _PastLimit(f"it grows past the limit of {MAX_CHARACTERS:,} characters")


@jinja2.pass_context  # or Jinja would call it once, when compiling a loop over constants
def _counted(context: Context, items: Iterable[Any]) -> Any:
    listed = items if isinstance(items, Sized) else list(items)
    _count_steps(len(listed))
    return listed


class _Sandbox(ImmutableSandboxedEnvironment):
    """Jinja's own limits what a template can reach, but not how long it runs."""

    intercepted_binops = frozenset(["*", "**"])

    def call(self, context: Context, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        _count_steps(STEPS_A_CALL)
        return super().call(context, function, *arguments, **keywords)

    def call_binop(self, context: Context, operator: str, left: Any, right: Any) -> Any:
        if isinstance(left, int) and isinstance(right, int):
            bits = (left.bit_length() - 1) * right if operator == "**" else left.bit_length() + right.bit_length()
            if bits > MAX_BITS:
                raise _PastLimit(f"it makes a number past the limit of {MAX_BITS:,} bits")
        for repeated, times in ((left, right), (right, left)):
            if isinstance(repeated, Sized) and isinstance(times, int):
                _check_length(len(repeated) * times)
        return super().call_binop(context, operator, left, right)


def _printable(value: Any) -> Any:
    if value is None:
        raise ValueError("a value that it prints is null")
    if callable(value) and not isinstance(value, jinja2.Undefined):
        raise ValueError("it prints a method; write x['name'] instead of x.name")
    return value


_ENVIRONMENT = _Sandbox(undefined=jinja2.StrictUndefined, keep_trailing_newline=True, finalize=_printable)
_ENVIRONMENT.filters.update(_counted=_counted, shuffled=shuffled)


class Template:
    def __init__(self, source: str, place: str, variables: Mapping[str, Any]) -> None:
        self._source, self._place, self._variables = source, place, variables
        try:
            self._names = meta.find_undeclared_variables(_ENVIRONMENT.parse(source))
            tree = _ENVIRONMENT.parse(source)
            for loop in list(tree.find_all(nodes.For)):
                loop.iter = nodes.Filter(loop.iter, "_counted", [], [], None, None, lineno=loop.lineno)
            self._template = _ENVIRONMENT.from_string(tree.set_environment(_ENVIRONMENT))  # type: ignore[arg-type]
        except (RecursionError, SyntaxError, MemoryError):  # each is one of Python's own limits on nesting
            raise InputError(
                f"{place}: this template is nested past the limit of about 20 loops or 70 brackets."
            ) from None
        except jinja2.TemplateSyntaxError as error:
            raise InputError(f"{place}: not a valid template: {error.message}") from None
        self._named_variables = self._names & set(variables)
        self._literal = None if "{" in source else self._template.render()
        self._around = self._around_one_field(tree)

    def _around_one_field(self, tree: nodes.Template) -> tuple[str, str, str] | None:
        """Most templates are one bare field between two texts, and a server renders them for every request."""
        if len(tree.body) != 1 or not isinstance(output := tree.body[0], nodes.Output) or self._named_variables:
            return None
        others = [each for each in output.nodes if not isinstance(each, nodes.TemplateData)]
        if len(others) != 1 or not isinstance(name := others[0], nodes.Name) or name.name not in self._names:
            return None
        texts, at = [getattr(each, "data", "") for each in output.nodes], output.nodes.index(name)
        return "".join(texts[:at]), name.name, "".join(texts[at:])

    def __reduce__(self) -> tuple[type["Template"], tuple[object, ...]]:
        """A compiled template cannot be pickled, and the coordinator is sent these."""
        return Template, (self._source, self._place, self._variables)

    @property
    def is_constant(self) -> bool:
        return not self._names

    @cached_property
    def fields(self) -> set[str]:
        """Those of a task that it names, as `question`, `task.question` or `task["question"]`."""
        names, whole = self._names - set(self._variables), nodes.Name("task", "load")
        tree = _ENVIRONMENT.parse(self._source)
        if "task" in names:
            parts = {each.attr for each in tree.find_all(nodes.Getattr) if each.node == whole} - set(dir(dict))
            keys = (each.arg for each in tree.find_all(nodes.Getitem) if each.node == whole)
            parts |= {str(key.value) for key in keys if isinstance(key, nodes.Const)}
            return names - {"task"} | parts if parts else names
        return names

    def render(self, task: Record) -> str:
        if self._literal is not None:
            return self._literal
        if self._around and type(value := task.fields.get(self._around[1])) is str:
            text = f"{self._around[0]}{value}{self._around[2]}"
            if len(text) <= MAX_CHARACTERS:
                return text
        if clash := sorted(self._named_variables & task.fields.keys()):
            raise InputError(f"{self._place}: {clash[0]!r} is both in vars and a field at {task.place}. Rename one.")
        context = {**_ENVIRONMENT.globals, "task": task.fields, **self._variables, **task.fields}
        try:
            _steps.set(0)
            pieces, length = [], 0
            # `generate` would copy the context and Jinja's globals first, which takes longer than most rendering.
            for piece in self._template.root_render_func(self._template.new_context(context, shared=True)):
                _check_length(length := length + len(piece))
                pieces.append(piece)
            return "".join(pieces)
        except _PastLimit as error:
            raise InputError(f"{self._place}: for the task at {task.place}, {error}.") from None
        except Exception as error:
            absent = [name for name in sorted(self._names - set(context)) if repr(name) in str(error)]
            why = (
                f"it has no field {absent[0]!r}. {suggest(absent[0], ['task', *self._variables, *task.fields])}"
                if absent
                else describe(error)
            )
            raise InputError(f"{self._place}: cannot be filled from the task at {task.place}: {why}") from None
