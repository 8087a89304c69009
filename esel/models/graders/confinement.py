"""The ways to start Python for a reply, and what each lets it reach."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from esel.models.graders.interpreter import PYTHON, Start, readable

Way = Callable[[Path], AbstractContextManager[Start]]  # given the reply's folder. OSError if the system lacks it.


def unconfined(command: Sequence[str]) -> Way:
    return lambda folder: nullcontext(Start(command or PYTHON))


def landlock(folder: Path) -> AbstractContextManager[Start]:
    try:
        from esel.models.graders.landlock import confined
    except (ImportError, RuntimeError) as error:  # not Linux, or no libseccomp
        raise OSError(str(error) if sys.platform == "linux" else "it needs Linux") from None
    return confined(folder)


@contextmanager
def bubblewrap(folder: Path) -> Iterator[Start]:
    if not (program := shutil.which("bwrap")):
        raise OSError("it is not installed")
    command = [program, "--unshare-all", "--die-with-parent", "--cap-drop", "ALL", "--proc", "/proc", "--dev", "/dev"]
    bound: list[Path] = []
    for path in readable():
        if not any(map(path.is_relative_to, bound)):
            bound.append(path)
            command += ["--ro-bind", str(path), str(path)]
    if not any(map(Path(PYTHON[0]).is_relative_to, bound)) and os.path.islink(PYTHON[0]):  # as in a venv
        command += ["--symlink", os.path.realpath(PYTHON[0]), PYTHON[0]]
    yield Start([*command, "--bind", str(folder), str(folder), "--chdir", str(folder), "--remount-ro", "/", *PYTHON])


# Landlock comes first since it works in a container too, and under Ubuntu's limits on user namespaces.
WAYS: dict[str, Way] = {"Landlock": landlock, "bubblewrap": bubblewrap}
