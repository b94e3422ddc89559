"""The course and the outcome of a bisection."""

from datetime import UTC, datetime

from blockprot.recovery.bisect import Bisected, Moment, Trial
from blockprot.units import format_count


def bisected_document(found: Bisected) -> dict[str, object]:
    return {
        "last_good": found.last_good and _moment_document(found.last_good),
        "first_bad": found.first_bad and _moment_document(found.first_bad),
        "undecided": found.undecided,
        "trials": [_moment_document(trial.moment) | {"verdict": trial.verdict} for trial in found.trials],
    }


def trial_text(trial: Trial) -> str:
    return f"Tried {_describe(trial.moment)}: {trial.verdict}"


def bisected_text(found: Bisected) -> str:
    ends = (("Last good", found.last_good), ("First bad", found.first_bad))
    lines = [f"{label}: {_describe(moment) if moment else 'none'}" for label, moment in ends]
    if found.undecided:
        lines.append(f"Skipped between them, and so undecided: {format_count(found.undecided, 'state')}")
    return "\n".join(lines)


def _moment_document(moment: Moment) -> dict[str, object]:
    return {"point": moment.point, "instant": moment.instant, "at": moment.at}


def _describe(moment: Moment) -> str:
    if moment.instant is None:
        return f"point {moment.point}"
    time = datetime.fromtimestamp(moment.instant, UTC).astimezone().isoformat(timespec="microseconds")
    return f"{time}, after point {moment.point}"
