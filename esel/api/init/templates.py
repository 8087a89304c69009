"""The Jinja template that shows a task's whole question."""

import json
import keyword
from string import ascii_uppercase

from esel.api.init.fields import Guess

RESERVED = ("true", "false", "none", "self")  # by Jinja, beside Python's keywords


def variable_for(guess: Guess, path: str) -> str:
    """A field's dotted path, as Jinja writes it."""
    name = max((name for name in guess.names if path == name or path.startswith(f"{name}.")), key=len)
    plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name) and name not in RESERVED
    keys = [*([] if plain else [name]), *path[len(name) :].split(".")[1:]]
    inner = [key if key.isdecimal() and key is not name else json.dumps(key, ensure_ascii=False) for key in keys]
    return (name if plain else "task") + "".join(f"[{key}]" for key in inner)


def printed(guess: Guess, path: str) -> str:
    return "{{ " + variable_for(guess, path) + " }}"


def _if_given(guess: Guess, path: str, text: str) -> str:
    variable = variable_for(guess, path)
    return f"{{% if {variable} is defined and {variable} not in (none, '') %}}{text}{{% endif %}}"


def user_template(guess: Guess) -> str:
    text = printed(guess, guess.parts["question"])
    if context := guess.parts.get("context"):
        shown = f"{printed(guess, context)}\n\n"
        text = (_if_given(guess, context, shown) if guess.optional_context else shown) + text
    return text + _coding(guess) + _options(guess)


def _coding(guess: Guess) -> str:
    if not (coding := guess.coding):
        return ""
    text = "\n\nRead the input from standard input, and print the answer." if coding.reads_input else ""
    if coding.starter:
        begin = f"\n\nBegin from this code:\n{printed(guess, coding.starter)}"
        text = _if_given(guess, coding.starter, f"{begin}{{% else %}}{text}")
    if coding.shows_a_test:
        tests = variable_for(guess, coding.tests[0])
        lines = f"({tests}.split('\\n') if {tests} is string else {tests})"
        first = "{% if loop.first %}{{ line|trim }}{% endif %}"
        text += f"\n\nIt must pass tests such as:\n{{% for line in {lines} if 'assert' in line %}}{first}{{% endfor %}}"
    return text


def _options(guess: Guess) -> str:
    if not (options := guess.options):
        return (
            f"\n\nAnswer with one of: {{{{ {json.dumps(', '.join(guess.keys.labels), ensure_ascii=False)} }}}}"
            if guess.keys and guess.keys.labels
            else ""
        )
    path, first = options.paths[0], guess.keys.first_index if guess.keys else 0
    numbered, lettered = guess.answers == "index", guess.answers in ("letter", "option")
    if options.shape == "text":
        start = f", numbered from {first}" if numbered else ", lettered from A" if lettered else ""
        return f"\n\nThe options{start}: {printed(guess, path)}"
    if options.shape == "columns":
        marks = [f"{place + first}." if numbered else f"{letter}." for place, letter in enumerate(ascii_uppercase)]
        lines = (
            _if_given(guess, path, f"\n{mark} {printed(guess, path)}")
            for mark, path in zip(marks, options.paths, strict=False)
        )
        return "\n" + "".join(lines)
    mark = (
        f"{{{{ loop.index{'' if first else 0} }}}}. " if numbered else f"{{{{ '{ascii_uppercase}'[loop.index0] }}}}. "
    )
    if not numbered and (options.are_marked or not lettered):
        mark = "" if options.are_marked else "- "
    if options.shape == "mapping":
        loop = f"mark, option in {variable_for(guess, path)}|items if option is not none"
        mark = "{{ mark }}. " if guess.answers == "letter" else mark
    elif options.shape == "apart":
        loop = f"option in [{', '.join(variable_for(guess, path) for path in options.paths)}]|shuffled"
    else:
        loop = f"option in {variable_for(guess, path)}"
    return f"\n{{% for {loop} %}}\n{mark}{{{{ option{f'[{options.item!r}]' if options.item else ''} }}}}{{% endfor %}}"
