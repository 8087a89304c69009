"""The copy of a config that a run keeps with its result, so that the folder alone is enough to serve it."""

import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

from esel.core.errors import InputError
from esel.core.files import replace_text
from esel.core.inputs.masking import MASK
from esel.core.inputs.yaml_file import YamlFile, dump_yaml
from esel.core.redaction import Place, Redactor, masked_places, seemingly_masked
from esel.models.config.project import Setup

STORED_CONFIG_VERSION = 2
HEADER = "# The models, prompts and grader of one result, for esel serve. Keys are left out.\n"
SCORERS = ("feedback", "grader", "judge", "checker", "confidence")
SECTIONS = (
    "tasks",
    "fields",
    "encoding",
    "columns",
    "known",
    "models",
    "prompts",
    "sampling",
    *SCORERS,
    "on_truncation",
)
LACKING = f"[key-{secrets.token_hex(8)}]"  # stands for a key that could not be put back, as no user's text can


def stored_config_path(details: Path) -> Path:
    return details.with_suffix(".yaml")


def store_config(path: Path, setup: Setup) -> None:
    written = _written(setup)
    config = Redactor(setup.key_variables).data(written)
    for kept, original in zip(_model_sections(config), _model_sections(written), strict=True):
        if original.get("headers"):  # these hold the names of variables
            kept["headers"] = original["headers"]
        if original.get("api_key_command"):  # it may hold a password, and a copied folder should run nothing
            kept["api_key_command"] = MASK
    source = os.path.relpath(setup.folder / setup.file.path.name, path.parent.resolve())
    about = {"format_version": STORED_CONFIG_VERSION, "source": source, "masked": masked_places(config, written)}
    replace_text(path, HEADER + dump_yaml(about | config))


def _written(setup: Setup) -> dict[str, Any]:
    return {**{key: setup.file.data[key] for key in SECTIONS if key in setup.file.data}, "vars": setup.variables}


def _model_sections(config: dict[str, Any]) -> list[dict[str, Any]]:
    return [each for each in [*config["models"].values(), config.get("judge")] if isinstance(each, dict)]


def read_stored_config(path: Path) -> Setup:
    """Its keys are put back from the config that it is a copy of. Nothing else is taken from that."""
    file = YamlFile(path)
    version, source = file.data.pop("format_version", None), file.data.pop("source", None)
    if isinstance(version, int) and version > STORED_CONFIG_VERSION:
        raise InputError(f"{path}: its format, version {version}, needs a newer esel.")
    damaged = f"{path}: this file is damaged. Run the command that made it again, or give --config."
    if not isinstance(source, str):
        raise InputError(damaged)
    original = (path.parent / source).resolve()
    try:
        _unmask(file.data, file.data.pop("masked") if "masked" in file.data else seemingly_masked(file.data), original)
    except (LookupError, TypeError, AttributeError):
        raise InputError(damaged) from None
    if isinstance(grader := file.data.get("grader"), dict) and ":" in str(grader.get("type")):  # an earlier spelling
        grader.update(type="python", function=grader["type"])
    return Setup(file, {"k": 1}, original.parent)


def _unmask(data: dict[str, Any], places: list[Place], original: Path) -> None:
    today: dict[str, Any] = {}
    redactor = Redactor()
    if places:
        with suppress(InputError):
            setup = Setup(original, {})
            today, redactor = _written(setup), Redactor(setup.key_variables)
    for *way, last in places:
        section, value = _at(data, way), None
        with suppress(LookupError, TypeError):
            value = _at(today, [*way, last])
        is_the_same = section[last] in (MASK, redactor.data(value))  # but for the key
        section[last] = value if value and is_the_same else section[last].replace(MASK, LACKING)


def _at(value: Any, place: Place) -> Any:
    for key in place:
        value = value[key]
    return value
