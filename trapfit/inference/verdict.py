"""From the evidence and the checks to a verdict, with its reason."""

from collections.abc import Sequence

from .checks import CHECKS, Flag

# ln B already pays for the whole field and for Student's t, so a higher limit would miss planets at S/N 7.
DETECTED_LN_B = 1.0
DETECTED_FALSE_ALARM = 0.01
_DETECTED_LN_B_ALONE = 3.0  # where there is no false-alarm probability to pass as well
_REJECTED_LN_B = -1.0
_STRONG_LN_B = 5.0  # on the scale of Kass and Raftery (1995), very strong


def judge(
    ln_bayes_factor: float,
    false_alarm: float | None,
    flags: Sequence[Flag],
    subject: str = "planet here",
    searched: str = "in the whole field",
) -> tuple[str, str]:
    """Decide on a planet, a disk or an orbit.

    Parameters
    ----------
    ln_bayes_factor : float
        For the source, against none.
    false_alarm : float or None
        The chance that noise gives as strong a peak, if that is known.
    flags : list of Flag
        The outcomes of its checks.
    subject, searched : str
        For the reason: what the source is, and what the false-alarm probability covers.

    Returns
    -------
    verdict : {"detected", "ambiguous", "rejected"}
    reason : str
    """
    evidence = f"ln B = {ln_bayes_factor:.1f}"
    if not ln_bayes_factor >= _REJECTED_LN_B:
        return "rejected", f"The data favour no {subject}: {evidence}."
    remarks = "".join(f" {words}" for words in advice(flags))

    failed = " and ".join(f"{f.name} ({f.value:.3g}, limit {f.limit:g})" for f in flags if f.blocking)
    if failed:
        return "ambiguous", f"The data favour a signal, {evidence}, but it fails {failed}.{remarks}"

    if false_alarm is None:
        is_strong = ln_bayes_factor >= _DETECTED_LN_B_ALONE
        needs = f"ln B of {_DETECTED_LN_B_ALONE:g}"
    else:
        is_strong = ln_bayes_factor >= DETECTED_LN_B and false_alarm <= DETECTED_FALSE_ALARM
        needs = f"ln B of {DETECTED_LN_B:g} and a probability of at most {DETECTED_FALSE_ALARM:g}"
        chance = "below 1e-06" if false_alarm < 1e-6 else f"of {false_alarm:.1g}"
        evidence += f", and a false-alarm probability {chance} {searched}"
    if not is_strong:
        return "ambiguous", f"The evidence is too weak: {evidence}. A detection needs {needs}.{remarks}"

    if any(CHECKS[flag.name].blocking for flag in flags):
        evidence += ", and passes the checks"
        evidence += "" if all(flag.made for flag in flags) else " that these frames allow"
    if ln_bayes_factor < _STRONG_LN_B:
        remarks = f" The evidence is modest: confirm it before it is published.{remarks}"
    return "detected", f"It has {evidence}.{remarks}"


def advice(flags: Sequence[Flag]) -> list[str]:
    """What the user must hear of a source's measurements, whatever its verdict."""
    raised = [(CHECKS[flag.name].advice, flag.value) for flag in flags if flag.raised]
    return [words.format(value) for words, value in raised if words]
