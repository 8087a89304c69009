"""PrefLib's rankings (.soc, .soi, .toc, .toi) and categories (.cat). Alternatives are candidates, and voters tasks."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from esel.core.errors import InputError, some
from esel.core.inputs.text import read_text
from esel.tables.arrays import check_size
from esel.tables.listing import Listing

TYPES = ("soc", "soi", "toc", "toi", "cat")
_CLASS = r"\d+|\{(?:\d+(?:,\d+)*)?\}"
_BALLOT = re.compile(rf"(\d{{1,18}}):((?:{_CLASS})(?:,(?:{_CLASS}))*)?")


def read_elections(paths: list[Path]) -> list[Listing]:
    """Several files are several groups of voters."""
    files = [(path, *_split(path)) for path in paths]
    names = {header.get("FILE NAME", path.name): path for path, header, _ in files}
    for path, header, _ in files:
        if (source := names.get(header.get("RELATES TO", ""))) not in (None, path):
            raise InputError(f"{path} was made from {source}, so both hold the same voters. Give one of them.")
    stems = Counter(path.stem for path in paths)
    return [
        _election(path, header, body, path.stem if stems[path.stem] == 1 else str(path)) for path, header, body in files
    ]


def _split(path: Path) -> tuple[dict[str, str], list[tuple[int, str]]]:
    header, body = {}, []
    for number, line in enumerate(map(str.strip, read_text(path).split("\n")), 1):
        if line.startswith("#"):
            key, _, value = line[1:].partition(":")
            header[key.strip().upper()] = value.strip()
        elif line:
            body.append((number, line))
    return header, body


def _election(path: Path, header: dict[str, str], body: list[tuple[int, str]], title: str) -> Listing:
    def count(key: str) -> int:
        if not re.fullmatch(r"[0-9]{1,18}", header.get(key, "")):
            raise InputError(f"{path}: this is not in PrefLib's present format: it has no line '# {key}: N'.")
        return int(header[key])

    kind, size = header.get("DATA TYPE", path.suffix[1:]).lower(), count("NUMBER ALTERNATIVES")
    if kind not in TYPES:
        raise InputError(f"{path}: PrefLib's {kind!r} files hold no votes. esel reads {', '.join(TYPES)}.")
    check_size(size, voters := count("NUMBER VOTERS"), path)
    named = {key.split()[-1]: name for key, name in header.items() if key.startswith("ALTERNATIVE NAME ")}
    named = named or {str(number): "" for number in range(1, size + 1)}
    rows, candidates = {key: row for row, key in enumerate(named)}, [name or key for key, name in named.items()]
    if len(set(candidates)) != size:
        raise InputError(f"{path}: it has {size} alternatives, but its header gives {len(set(candidates))} names.")
    categories = count("NUMBER CATEGORIES") if kind == "cat" else 0

    counts, ballots = [], []
    for number, line in body:
        place = f"{path}, line {number}"
        if not (found := _BALLOT.fullmatch(re.sub(r"\s*([,:{}])\s*", r"\1", line))):
            raise InputError(
                f"{place}: expected a count and a ballot, such as '3: 1,{{2,4}},3'. Is the file cut short?"
            )
        classes = [re.findall(r"\d+", text) for text in re.findall(_CLASS, found[2] or "")]
        listed = [each for members in classes for each in members]
        if len(set(listed) & rows.keys()) < len(listed):
            raise InputError(f"{place}: an alternative is listed twice, or is not one of the {size} in the header.")
        if (kind.endswith("c") and len(listed) < size) or (categories and len(classes) != categories):
            whole = f"{categories} categories" if categories else f"all {size} alternatives"
            raise InputError(f"{place}: a ballot of this .{kind} file must list {whole}. Is the file cut short?")
        ballot, above = np.full(size, np.nan), 0
        for level, members in enumerate(classes):
            ballot[[rows[each] for each in members]] = max(1, categories - 1) - level if categories else size - above
            above += len(members)
        counts.append(int(found[1]))
        ballots.append(ballot)
    if sum(counts) != voters or not voters:
        raise InputError(f"{path}: it holds {sum(counts):,} of the {voters:,} votes in its header. Is it cut short?")

    tasks = [f"{title}/{voter}" for voter in range(1, voters + 1)]
    scores = np.repeat(np.array(ballots).T, counts, axis=1)
    listing = Listing(candidates, tasks, np.arange(size)[:, None], np.arange(voters), scores, lambda index: str(path))
    if categories:
        levels = [
            f"{header.get(f'CATEGORY NAME {level + 1}') or f'category {level + 1}'} is {max(1, categories - 1) - level}"
            for level in range(categories)
        ]
        listing.notes.append(f"{path}: {some(levels, 8)}.")
    if np.isnan(scores).any():
        listing.notes.append(f"{path}: what a voter did not list is unknown. --missing miss puts it last.")
    return listing
