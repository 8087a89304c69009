"""Ray's and HiGHS's native code write to file descriptors, without going through `sys.stdout` or `sys.stderr`."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

STDOUT, STDERR = 1, 2


@contextmanager
def redirected(descriptor: int, to: int) -> Iterator[None]:
    sys.stdout.flush()
    saved = os.dup(descriptor)
    os.dup2(to, descriptor)
    try:
        yield
    finally:
        os.dup2(saved, descriptor)
        os.close(saved)
