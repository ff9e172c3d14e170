"""`trapfit survey`."""

from pathlib import Path

from .._base.errors import InputError
from .._pipeline.options import recorded
from .._survey.conduct import conduct
from .._survey.target import Outcome
from . import console
from .call import Call, shown


def survey(call: Call) -> int:
    if "out" not in call.options:
        raise InputError("A survey needs --out DIR, the folder in which a rerun finds what is done.")
    out = call.folder()

    def announce(outcome: Outcome) -> None:
        for message in outcome.warnings if outcome.status == "done" else ():
            console.warn(f"{outcome.name}: {message}")
        if outcome.status == "failed":
            console.error(f"{outcome.name} failed: {outcome.reason}")
        elif not call.progress:
            call.say(console.one_line(f"{outcome.name}: {outcome.status}"))

    result = conduct(
        Path(call.manifest or "").expanduser(),
        out,
        {key: value for key, value in recorded(call.options).items() if key not in ("cube", "name")},
        client=call.options.get("scheduler"),
        timeout_s=call.options.get("worker_timeout"),
        overwrite=call.overwrite,
        threads=call.options.get("threads"),
        progress=call.progress,
        announce=announce,
    )
    call.say(f"{result.summary()}\nIndex: {shown(out / 'index.html')}")
    return 1 if result.failed else 0
