"""What the Numba kernels share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, and keep the machine code on disk wherever Numba can write it."""
    try:
        return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # a read-only install, with no home folder either
        return cast(F, numba.njit(nogil=True, error_model="numpy")(function))


def inlined(function: F) -> F:
    """A helper that is compiled into each kernel that calls it."""
    return cast(F, numba.njit(inline="always")(function))


def _popcount(context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.int64(numba.uint64), emit


# LLVM's own bit count, which it vectorises with whatever the CPU has.
popcount: Callable[[Any], int] = intrinsic(_popcount)
