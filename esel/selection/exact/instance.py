"""A table as bitsets, in one form for both objectives.

`bits[x, c]` holds the tasks on which candidate c covers rival x, and a committee's value is the smallest count,
over x, of its members' union. Coverage is the case of a single rival, who is covered by solving the task.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from esel.core.errors import InputError
from esel.core.outcomes import Scores

Words: TypeAlias = NDArray[np.uint64]
Integers: TypeAlias = NDArray[np.int64]

MAX_BYTES = 4 << 30


@dataclass(frozen=True)
class Question:
    """Choose `seats` more rows of `scores`, beside `included`; with `costs`, for at most `spare` in all."""

    scores: Scores
    feedback: str
    seats: int
    included: list[int]
    costs: NDArray[np.float64] | None = None
    spare: float = np.inf

    @property
    def free(self) -> Integers:
        return np.delete(np.arange(len(self.scores)), self.included)

    @property
    def n_tasks(self) -> int:
        return int(self.scores.shape[1])


@dataclass(frozen=True)
class Incumbent:
    members: list[int]  # rows, without the included ones
    count: int
    bound: int  # no committee covers more


@dataclass(frozen=True)
class Instance:
    bits: Words  # rivals x candidates x words
    base: Words  # rivals x words: what the included members cover
    offset: int  # tasks left out because every committee covers them


def pack(flags: NDArray[np.bool_]) -> Words:
    packed = np.packbits(flags, axis=-1, bitorder="little")
    words = np.zeros((*packed.shape[:-1], max(1, -(-packed.shape[-1] // 8)) * 8), dtype=np.uint8)
    words[..., : packed.shape[-1]] = packed
    return words.view(np.uint64)


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"An exact search of this table needs {size / 2**30:,.0f} GB, and the limit is {MAX_BYTES >> 30}. "
            "Exclude candidates, use fewer tasks, or select with the budgeted method."
        )


def build(question: Question) -> Instance:
    """Bitsets for the free rows. Tasks that no choice affects are left out."""
    scores, rows, binary = question.scores, question.free, question.feedback == "binary"
    top = np.ones_like(scores[0]) if binary else scores.max(axis=0)
    settled = (scores[question.included] >= top).any(axis=0)
    settled |= (scores[rows] < top).sum(axis=0) < question.seats
    matters = ~settled & (scores[rows].any(axis=0) if binary else True)
    columns = np.flatnonzero(matters)
    # Easy tasks side by side make words that a few members fill, and that a scan can then skip.
    columns = columns[np.argsort((scores[:, columns] >= top[columns]).sum(axis=0), kind="stable")]
    bars = [1] if binary else scores[:, columns]
    check_bytes(len(bars) * len(rows) * len(columns) // 8)

    def covering(members: Integers | list[int]) -> Words:
        ours = scores[np.ix_(np.asarray(members, dtype=np.intp), columns)]
        return np.stack([pack(ours >= bar) for bar in bars])

    return Instance(covering(rows), np.bitwise_or.reduce(covering(question.included), axis=1), int(settled.sum()))
