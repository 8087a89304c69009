"""An endpoint's key and headers: where they come from, and keeping them out of what is recorded."""

import asyncio
import os
import subprocess
import time

from esel.core.errors import InputError
from esel.models.config.models import ModelConfig, OpenAIConfig

COMMAND_SECONDS = 45
FRESH_SECONDS = 30  # a token that has never worked and is refused this soon is wrong, not expired


def check_credentials(config: ModelConfig, place: str) -> None:
    for key, name in config.variables().items():
        if not (value := os.environ.get(name, "").strip()):
            # Some keys are valid variable names, so show only what is written the way that variables are.
            shown = name if name.isupper() or len(name) < 20 else "that it names"
            raise InputError(f"{place}.{key}: the environment variable {shown} is not set. Export the key in it.")
        if not _fits_a_header(value):
            raise InputError(f"{place}.{key}: {name} holds characters that no key has. Set it again.")


def _fits_a_header(value: str) -> bool:
    return value.isascii() and value.isprintable()


class Credentials:
    """Owns the headers of one endpoint's requests, and renews its token."""

    def __init__(self, config: OpenAIConfig) -> None:
        self._command = config.api_key_command
        self.headers = {header: os.environ[name].strip() for header, name in config.headers.items()}
        self.secrets = {word for value in self.headers.values() for word in (value, value.split()[-1])}
        self._renewing = asyncio.Lock()
        self._renewed_at, self._has_worked = -float("inf"), False
        self._failure: InputError | None = None
        if config.api_key_env:
            self._use(os.environ[config.api_key_env].strip())

    def worked(self, headers: dict[str, str]) -> None:
        self._has_worked |= headers is self.headers

    async def renew(self, refused: dict[str, str]) -> bool:
        """Whether there are now other headers than these. Calls that are refused together run the command once."""
        async with self._renewing:
            if self._failure:
                raise self._failure
            may_have_expired = self._has_worked or time.monotonic() > self._renewed_at + FRESH_SECONDS
            if self._command and refused is self.headers and may_have_expired:
                try:
                    self._use(await asyncio.to_thread(_run, self._command))
                except InputError as error:
                    self._failure = error
                    raise
                self._renewed_at, self._has_worked = time.monotonic(), False
        return refused is not self.headers

    def _use(self, key: str) -> None:
        self.headers = {**self.headers, "Authorization": f"Bearer {key}"}
        self.secrets.add(key)


def _run(command: list[str]) -> str:
    try:
        ran = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", timeout=COMMAND_SECONDS
        )
    except OSError as error:
        raise InputError(f"api_key_command: cannot run {command[0]} ({error.strerror})") from None
    except subprocess.TimeoutExpired:
        raise InputError(f"api_key_command: {command[0]} did not end within {COMMAND_SECONDS} s") from None
    if ran.returncode:
        said = " ".join(ran.stderr.split())[-300:]
        raise InputError(f"api_key_command: {command[0]} exited with {ran.returncode}: {said}")
    if not ((token := ran.stdout.strip()) and _fits_a_header(token)):
        raise InputError(f"api_key_command: {command[0]} must print the token on one line, and nothing else")
    return token
