"""The Python that runs a reply: how it is started, and what it needs to read."""

import os
import site
import sys
import sysconfig
from collections.abc import Callable, Sequence
from contextlib import suppress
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
