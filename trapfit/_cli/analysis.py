"""The commands that analyse one sequence: run, detect, fit and validate."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

from .._base.errors import InputError
from .._base.locks import locked
from .._pipeline import request, stages
from .._pipeline.checksums import Inputs, changed_inputs
from .._pipeline.option_table import INJECTION
from .._pipeline.options import keywords, recorded
from . import console
from .call import Call, shown


def run(call: Call) -> None:
    request.check_settings(call.options)
    out = call.folder()
    with stages.claimed(out, overwrite=call.overwrite), _planned(call) as plan:
        result = stages.carry_out(plan, out)
    call.say(result.summary())
    call.say(f"Report: {shown(out / 'report.html')}" if plan.figures else f"Results: {shown(out)}")


def fit(call: Call) -> None:
    if not call.options.get("at"):
        raise InputError("There is no position to fit. Give --at X Y, in pixels from the star.")
    run(call)


def detect(call: Call) -> None:
    fractions = call.options.get("fraction", ())
    if len(fractions) < 2:
        return run(call)
    request.check_settings(call.options, several_fractions=True)
    out, subfolders = call.folder(), {fraction: f"fraction_{fraction}" for fraction in fractions}
    claim = stages.claimed(out, overwrite=call.overwrite, subfolders=list(subfolders.values()))
    with claim, _planned(call) as plan:
        results = stages.carry_out_fractions(plan, out, subfolders)
    for fraction, result in results.items():
        call.say(f"f = {fraction}: {result.summary()}\nResults: {shown(out / subfolders[fraction])}")


def validate(call: Call) -> None:
    from .._validation.validate import validate as inject_and_recover

    request.check_settings(call.options)
    out = call.folder()
    with locked(out):
        if not call.overwrite and any(not path.name.startswith(".") for path in out.iterdir()):
            raise InputError(f"{out} is not empty. Choose another folder, or give --overwrite.")
        obs = request.open_observation(call.options)
        warn_of_changes(call, request.inputs_of(call.options, obs))
        validation = inject_and_recover(
            obs,
            seed=call.options.get("seed"),
            threads=call.options.get("threads"),
            progress=call.progress,
            **keywords(call.options, INJECTION),
            **request.detect_options(call.options, obs),
        )
        validation.save(out, overwrite=call.overwrite)
    call.say(f"{validation.summary()}\nSeed: {validation.seed}\nResults: {shown(out)}")


def warn_of_changes(call: Call, inputs: Inputs) -> None:
    if changed := changed_inputs(call.recorded_inputs, inputs):
        console.warn(f"These inputs differ from those of the recorded run: {', '.join(changed)}.")


@contextmanager
def _planned(call: Call) -> Iterator[stages.Plan]:
    obs = request.open_observation(call.options)
    plan = request.plan_for(call.command, call.options, obs, progress=call.progress)
    if plan.positions and call.config and call.recorded_inputs:
        plan = replace(plan, earlier=call.config.parent)
    inputs = plan.provenance["inputs"]
    warn_of_changes(call, inputs)
    if plan.epoch_mjd is not None and "epoch" not in call.options:
        call.say(f"The epoch is MJD {plan.epoch_mjd:.3f}, from the headers. --epoch overrides it.")
    if "scheduler" not in call.options:
        yield plan
        return
    from .._pipeline.cluster import connected, mapper_for

    with connected(call.options["scheduler"]) as client:
        options, timeout_s = recorded(call.options), call.options.get("worker_timeout")
        yield replace(plan, mapper=mapper_for(lambda: nullcontext(client), options, inputs, timeout_s))
