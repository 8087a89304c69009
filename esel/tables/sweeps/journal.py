"""Every measurement made in a folder, one JSON object a line. It only grows, and is what a sweep resumes from.

A line costs only CPU time, so one that a crash has torn is passed over and measured again.
"""

import json
from dataclasses import asdict
from pathlib import Path

from pydantic import TypeAdapter

from esel.core.errors import InputError, RunStopped
from esel.tables.sweeps.trials import Measurement, Trial

JOURNAL, JOURNAL_VERSION = "journal.jsonl", 1


class Journal:
    """Owns a folder's measurements, by trial."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / JOURNAL
        self._known: dict[str, Measurement] = {}
        self.damaged = self.added = 0
        try:
            content = self._path.read_bytes() if self._path.exists() else b""
        except OSError as error:
            raise InputError(f"{self._path}: cannot read this file ({error.strerror}).") from None
        self._torn = content[-1:] not in (b"", b"\n")
        adapter = TypeAdapter(Measurement)
        for line in filter(bytes.strip, content.splitlines()):
            try:
                entry = json.loads(line)
                if not (newer := entry["format_version"] > JOURNAL_VERSION):
                    self._known[entry["key"]] = adapter.validate_python(entry)
            except (ValueError, KeyError, TypeError):
                self.damaged += 1
                continue
            if newer:
                raise InputError(f"{self._path}: a newer esel wrote this. Upgrade, or choose another folder.")

    def __contains__(self, trial: Trial) -> bool:
        return trial.key in self._known

    def __getitem__(self, trial: Trial) -> Measurement:
        return self._known[trial.key]

    def add(self, trial: Trial, measurement: Measurement) -> None:
        entry = {"format_version": JOURNAL_VERSION, "key": trial.key, "method": trial.method, **asdict(measurement)}
        try:
            with self._path.open("a", encoding="ascii") as file:
                file.write("\n" * self._torn + json.dumps(entry) + "\n")
        except OSError as error:
            raise RunStopped(
                f"{self._path}: cannot write this file ({error.strerror}). The same command resumes."
            ) from None
        self._known[trial.key], self._torn = measurement, False
        self.added += 1
