"""The ways to start Python for a reply, and what each lets it reach."""

import os
import shutil
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

PYTHON = (sys.executable, "-s", "-X", "utf8", "-")
# What Python and its packages load from the system. None of it is a user's own.
SYSTEM = (
    *("/bin", "/lib", "/lib64", "/usr/bin", "/usr/lib", "/usr/lib64", "/usr/local/lib", "/etc/alternatives"),
    *("/etc/ld.so.cache", "/etc/localtime", "/etc/mime.types", "/etc/fonts", "/usr/share/fonts", "/usr/share/zoneinfo"),
    "/sys/devices/system/cpu",
)


class Start(NamedTuple):
    """How to start one reply's Python."""

    command: Sequence[str]
    prelude: str = ""  # a statement to run first
    descriptors: Sequence[int] = ()  # that the prelude needs
    attend: Callable[[float], object] | None = None  # serves the process, for at most this many seconds


Way = Callable[[Path], AbstractContextManager[Start]]  # given the reply's folder. OSError if the system lacks it.


def unconfined(command: Sequence[str]) -> Way:
    return lambda folder: nullcontext(Start(command or PYTHON))


@cache
def readable() -> list[Path]:
    """The Python installation and the libraries under it. Not a whole prefix, which may be a project or a home."""
    prefixes = {sys.prefix, sys.base_prefix, sys.exec_prefix, sys.base_exec_prefix}
    paths = [Path(prefix, part) for prefix in prefixes for part in ("lib", "lib64", "pyvenv.cfg", "share/zoneinfo")]
    paths += map(Path, [*SYSTEM, *site.getsitepackages(), sysconfig.get_path("stdlib"), os.path.realpath(PYTHON[0])])
    libraries = [Path(each) for each in os.environ.get("LD_LIBRARY_PATH", "").split(":")]
    with suppress(OSError):  # under Nix or Spack, each library has a prefix of its own
        mapped = Path("/proc/self/maps").read_text(errors="replace").splitlines()
        libraries += {Path(line[line.index("/") :]).parent for line in mapped if "/" in line and ".so" in line}
    paths += [each for each in libraries if each.is_absolute() and each.name in ("lib", "lib64")]
    return sorted(set(filter(os.path.exists, paths)))


def landlock(folder: Path) -> AbstractContextManager[Start]:
    try:
        from esel.graders.landlock import confined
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
