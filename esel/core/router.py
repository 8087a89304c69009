"""Picks a route from a request's text, in any language and with nothing to download.

A text is a bag of hashed words, word pairs and runs of characters. Its weighted counts are projected on a few
directions, and it belongs a little to each of some clusters there. Each route's merit is linear in those memberships.
What is stored is numbers: no word of any task is among them.
"""

import base64
import unicodedata
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from esel.core.outcomes import Floats, Indices

BUCKETS = 1 << 18
ENDS = 500  # characters that are read at each end of a text
SHARPNESS = 16  # of a membership, in the cosine between a text and a cluster's centre
_MIX = np.uint32(0x9E3779B1)


def hashed(text: str) -> Indices:
    """The bucket of each word, word pair and run of two to four characters. Stored routers depend on every detail."""
    ends = text if len(text) <= 2 * ENDS else f"{text[:ENDS]} {text[-ENDS:]}"
    words = unicodedata.normalize("NFKC", ends).casefold().split()
    letters = np.frombuffer(f" {' '.join(words)} ".encode("utf-32-le", "replace"), dtype="<u4")
    singles = np.array([zlib.crc32(word.encode("utf-8", "replace")) for word in words], dtype=np.uint32)
    parts, runs = [singles, singles[:-1] * _MIX + singles[1:]], letters
    for length in (2, 3, 4):
        parts.append(runs := runs[:-1] * _MIX + letters[length - 1 :])
    mixed = np.concatenate(parts) * _MIX
    return np.asarray((mixed ^ mixed >> 15) * _MIX >> 14, dtype=np.intp)


def packed(values: NDArray[Any], dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _unpacked(text: str, dtype: str) -> NDArray[Any]:
    return np.frombuffer(base64.b64decode(text), dtype=dtype)


@dataclass(frozen=True)
class Embedding:
    """Turns a text into memberships of clusters. The arrays are kept as base64, so that a result stays small."""

    buckets: str = field(repr=False)  # those that several tasks share, as uint32
    directions: str = field(repr=False)  # buckets x directions, as int8, with each bucket's rarity in them
    centres: str = field(repr=False)  # clusters x directions, as float16
    clusterings: list[int]  # how many of the centres each has
    longest: int  # a longer text counts as this many characters

    @cached_property
    def _projection(self) -> tuple[NDArray[np.int32], NDArray[np.float32]]:
        buckets = _unpacked(self.buckets, "<u4")
        places = np.full(BUCKETS, len(buckets), dtype=np.int32)
        places[buckets] = np.arange(len(buckets))
        return places, _unpacked(self.directions, "i1").reshape(len(buckets), -1).astype(np.float32)

    @cached_property
    def _clusters(self) -> tuple[Floats, Indices]:
        centres = _unpacked(self.centres, "<f2").reshape(sum(self.clusterings), -1).astype(np.float64)
        return centres, np.cumsum([0, *self.clusterings[:-1]])

    def point(self, buckets: Indices) -> Floats:
        """Of length 1, or 0 for a text that has nothing in common with the tasks."""
        places, directions = self._projection
        counts = np.bincount(places[buckets], minlength=len(directions) + 1)[:-1]
        present = np.flatnonzero(counts)
        point = (damped(counts[present]) @ directions.take(present, axis=0)).astype(np.float64)
        return np.asarray(point / (np.sqrt(point @ point) or 1))

    def features(self, points: Floats, lengths: Floats) -> Floats:
        """Texts x features: 1, the length, and the memberships."""
        centres, starts = self._clusters
        odds = np.exp(SHARPNESS * (points @ centres.T))
        odds /= np.add.reduceat(odds, starts, axis=1).repeat(self.clusterings, axis=1)
        return np.column_stack([np.ones(len(odds)), np.minimum(lengths / self.longest, 1), odds])


def damped(counts: NDArray[Any]) -> NDArray[np.float32]:
    return np.asarray(1 + np.log(counts, dtype=np.float32))


@dataclass(frozen=True)
class Router:
    embedding: Embedding
    merits: list[list[float]] = field(repr=False)  # routes x features

    @cached_property
    def _merits(self) -> Floats:
        return np.array(self.merits)

    def pick(self, text: str) -> int:
        """A text that is like none of the tasks takes the first route."""
        point = self.embedding.point(hashed(text))
        features = self.embedding.features(point[None], np.array([len(text)], dtype=np.float64))[0]
        return int((self._merits @ features).argmax()) if point.any() else 0
