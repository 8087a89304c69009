"""What the Numba kernels share."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir  # type: ignore[import-untyped]
from numba.extending import intrinsic, is_jitted

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F, **options: bool) -> F:
    """Compile on first use, and keep the machine code on disk wherever Numba can write it."""
    try:
        return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))
    except RuntimeError:  # a read-only install, with no home folder either
        return cast(F, numba.njit(nogil=True, error_model="numpy", **options)(function))


def in_place(function: F) -> F:
    """A kernel that makes no array. It needs no reference counts, which take long to compile and to run."""
    return kernel(function, _nrt=False, no_cfunc_wrapper=True)


def helper(function: F) -> F:
    """A function that `in_place` kernels call. It is cached with them, and Python must not call it."""
    return cast(
        F, numba.njit(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, error_model="numpy")(function)
    )


def inlined(function: F) -> F:
    """A helper that is compiled into each kernel that calls it."""
    return cast(F, numba.njit(inline="always")(function))


def _popcount(context: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.int64(numba.uint64), emit


# LLVM's own bit count, which it vectorises with whatever the CPU has.
popcount: Callable[[Any], int] = intrinsic(_popcount)


@cache
def _in_python(function: Any) -> Any:
    if function is popcount:
        return lambda word: int(word).bit_count()
    code, names = function.py_func.__code__, function.py_func.__globals__
    called = {name: names[name] for name in code.co_names if is_jitted(names.get(name)) or names.get(name) is popcount}
    return FunctionType(code, names | {name: _in_python(each) for name, each in called.items()})


def interpreted(function: F) -> F:
    """A kernel and its helpers as plain Python. Only one that counts in 64 bits throughout then gives the same."""
    return cast(F, _in_python(function))


LANES = 8


def _row(context: Any, builder: Any, signature: Any, arguments: Any, place: int) -> Any:
    """The address, as a vector, of one row: the array is argument `place`, and the row's number the next."""
    data = context.make_array(signature.args[place])(context, builder, arguments[place]).data
    return builder.gep(builder.bitcast(data, ir.VectorType(ir.FloatType(), LANES).as_pointer()), [arguments[place + 1]])


def _dot_rows(context: Any, first: Any, row: Any, second: Any, other_row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = (builder.load(_row(context, builder, signature, arguments, place), align=4) for place in (0, 2))
        terms, width = builder.fmul(*rows), LANES
        while width := width // 2:
            order = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [lane ^ width for lane in range(LANES)])
            terms = builder.fadd(terms, builder.shuffle_vector(terms, terms, order))
        return builder.extract_element(terms, ir.IntType(32)(0))

    return numba.float32(first, numba.intp, second, numba.intp), emit


def _add_row(context: Any, target: Any, row: Any, source: Any, other_row: Any, factor: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        ours, theirs = (_row(context, builder, signature, arguments, place) for place in (0, 2))
        addend = factors = builder.load(theirs, align=4)
        for lane in range(LANES):
            factors = builder.insert_element(factors, arguments[4], ir.IntType(32)(lane))
        builder.store(builder.fadd(builder.load(ours, align=4), builder.fmul(addend, factors)), ours, align=4)
        return context.get_dummy_value()

    return numba.void(target, numba.intp, source, numba.intp, numba.float32), emit


# For C-ordered float32 arrays with LANES columns. Numba leaves loops so short as scalar code, three times slower.
dot_rows: Callable[[Any, int, Any, int], Any] = intrinsic(_dot_rows)  # first[row] @ second[other_row]
add_row: Callable[[Any, int, Any, int, Any], None] = intrinsic(_add_row)  # target[row] += source[other_row] * factor
