"""Which policy a result is served as. Nothing is served that a check has not played, or has found to be worse."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from esel.core.errors import InputError
from esel.core.policy import Policy, Route
from esel.models.config.stored import stored_config_path
from esel.selection.results.phrases import span
from esel.selection.results.shipped import LEVEL_WITHIN, accepting, worse_vote
from esel.serving.checker import CheckerFlags, SignalReader
from esel.serving.rehearsal import Rehearsal
from esel.serving.system import WAY_FORWARD, System, system_of
from esel.store.runs import CONTRADICTED, FinishedRun, open_run

WITH_A_CHECKER = "If a function can tell a right answer, give it as `checker` in the config, or as --checker"
WIDEST_RANGE = 0.05  # of a cascade's score, if it is to count as measured


def open_system(path: Path, config: Path | None, flags: CheckerFlags) -> tuple[System, SignalReader | None]:
    """`path` is a run folder or one of its results. `config` replaces the copy of the config that the folder has."""
    run = open_run(path)
    if run.result.verdict == "contradicted":
        raise InputError(f"{path}: {CONTRADICTED} The report says why.")
    system = _as_measured(path, run, config)
    stated, reads = system.setup.config.checker, system.policy.needs_signal
    if flags.function and not (reads and (flags.names(stated) if stated else run.result.signal == "verdict")):
        return _rehearsed(system, _cascade(system_of(path, run, _committee(run), config), flags.function), flags)
    if (flags.concurrency or flags.timeout) and not (reads and (stated or flags.function)):
        raise InputError("--checker-concurrency and --checker-timeout are only for --checker, or a config's checker.")
    if reads and not (stated or flags.function or system.setup.config.confidence):
        raise InputError(
            f"{path}: this policy stops on a signal, and the config does not say how to read one. Put in it the "
            "`checker`, or `confidence: logprobs`, that gave the signals which it was chosen on."
        )
    return system, SignalReader(system.setup, flags) if reads else None


def _committee(run: FinishedRun) -> Policy:
    return Policy.vote([member.name for member in run.result.members])


def _cascade(system: System, checker: str) -> System:
    description = f"It asks {', then '.join(system.members)}, until {checker} accepts an answer."
    return replace(system, policy=Policy(accepting(system.members)), method="cascade", description=description)


def _as_measured(path: Path, run: FinishedRun, config: Path | None) -> System:
    result, shipped = run.result, run.result.shipped
    system = system_of(path, run, result.policy or _committee(run), config)
    names = ", ".join(system.members)
    if len(system.members) == 1:
        return system
    if result.policy:
        return replace(system, description=f"It plays the result's policy over {names}.")
    if shipped and shipped.checked and system.setup.config.checker:
        system = _cascade(system, "the config's checker")
        shipped = replace(shipped, vote=shipped.checked)
    elif result.feedback == "pairwise":
        if system.setup.config.judge is None:
            lack = "the config has none" if config else "its folder does not record that judge"
            raise InputError(f"This committee was chosen by a judge, and {lack}. {WAY_FORWARD}")
        description = f"It asks {names}, and the judge picks the best reply."
        knockout = Policy(Route(system.members, kind="knockout"))
        system = replace(system, policy=knockout, method="judge", description=description)
    else:
        description = (
            f"The committee ({names}) was chosen for coverage, and is served as a vote, which is right less often "
            f"than its coverage. {WITH_A_CHECKER}."
        )
        system = replace(system, description=description)
    if not (shipped and (warnings := worse_vote(shipped))):
        return system
    best, has_copy = shipped.best_single, config is None and stored_config_path(run.details_file).exists()
    with suppress(InputError):
        if best in system.members or has_copy:  # or else nothing records how it was called
            way = {"vote": "a vote of the committee", "cascade": "the cascade", "judge": "the judge's pick"}
            description = f"Every request goes to {best}, which did better alone than {way[system.method]}."
            if system.method == "vote":
                description += f" {WITH_A_CHECKER}, and the committee is served."
            return replace(system_of(path, run, Policy.vote([best]), config), description=description)
    system.notes.extend(warnings)
    return system


def _rehearsed(measured: System, cascade: System, flags: CheckerFlags) -> tuple[System, SignalReader | None]:
    """The cascade that `--checker` asks for, unless it does worse than what the run measured, or cannot be judged."""
    signals = SignalReader(cascade.setup, flags)
    own = SignalReader(measured.setup, CheckerFlags()) if measured.policy.needs_signal else None
    try:
        stored = Rehearsal([cascade, measured])
        figure, other = stored.figure(cascade, signals), stored.figure(measured, own)
    except InputError as error:
        raise InputError(
            f"--checker: the run did not measure {flags.function}, and it cannot be tried on the run's replies: "
            f"{str(error).rstrip('.')}. Put it in the config as `checker` and run again, which reuses the paid answers."
        ) from None
    note = (
        f"On the stored replies to {len(stored):,} {'held-out' if stored.held_out else 'selection'} tasks, the cascade "
        f"with {flags.function} gets {span(figure)}, against {span(other)} without it."
    )

    def is_behind(ours: float, theirs: float) -> bool:
        return round((theirs - ours) * len(stored)) > LEVEL_WITHIN

    if is_behind(figure[1], other[0]):
        measured.notes.append(f"{note} So the cascade is not served.")
        return measured, own
    if is_behind(figure[0], other[1]) and is_behind(*figure) and figure[1] - figure[0] > WIDEST_RANGE:
        raise InputError(
            f"--checker: {note} That is too wide to judge, because the cascade needs replies that were not bought. "
            "Run again with `holdout_members: all`, which reuses the paid answers, or serve without --checker."
        )
    cascade.notes.append(note)
    return cascade, signals
