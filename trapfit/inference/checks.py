"""The vetting checks: their names, what they measure, and what a raised one does to the verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

NOT_MADE = "too few frames or too little rotation"


@dataclass(frozen=True)
class Check:
    """One way in which a source may fail. A true one passes each over 99 times in a hundred.

    A check that is not `blocking` bears on what is measured, not on whether the source is there. If it has
    `advice`, the verdict's reason gives that.
    """

    question: str
    description: str
    limit: float
    blocking: bool = True
    raised_below: bool = False
    advice: str = ""


CHECKS = {
    "halves_differ": Check(
        "Is it as bright in both halves of the sequence?",
        "difference in contrast between the two halves of the sequence, in sigma",
        3.5,
    ),
    "few_frames": Check(
        "Does its light come from many frames?",
        "significance that is lost without the strongest few frames, in sigma",
        4.0,
    ),
    "few_pixels": Check(
        "Does its light come from many pixels?",
        "significance that is lost without the strongest few pixels, in sigma",
        4.0,
    ),
    "not_point_like": Check(
        "Is it as wide as the PSF?", "significance of a width other than the PSF's, in sigma", 3.5
    ),
    "model_dependent": Check(
        "Does it hold under other settings of the noise model?",
        "largest shift in contrast under other noise-model settings, in sigma",
        3.0,
    ),
    "detector_fixed": Check(
        "Does it turn with the sky?",
        "log likelihood ratio of a source fixed on the detector to one on the sky",
        1.0,
    ),
    "mirrored": Check(
        "Is it without a twin across the star?",
        "S/N of a twin across the star, as speckles and disks have; above S/N 10, only an equal one",
        3.0,
    ),
    "negative_echo": Check(
        "Is it light, and not a lack of it nearby?",
        "log likelihood ratio of a negative source beside it to a planet",
        2.0,
    ),
    "blended": Check(
        "Is it clear of other sources?",
        "distance to the nearest source of at least 0.4 times the S/N, in FWHM",
        1.15,
        raised_below=True,
    ),
    "not_converged": Check("Did the samplers converge?", "worst sampler diagnostic over its limit", 1.0),
    "prior_edge": Check(
        "Is it well inside the prior?", "share of the posterior at the edge of the prior", 0.05
    ),
    "psf_mismatch": Check(
        "Does the PSF describe it?",
        "factor by which the source's departures from the PSF widened its errors",
        1.5,
        blocking=False,
    ),
    "models_disagree": Check(
        "Do the two noise models agree?",
        "difference in contrast between the two noise models, in sigma",
        3.0,
        blocking=False,
        advice="The two noise models disagree on its contrast by {:.1f} sigma, so do not trust its "
        "error: check that the PSF, the centre and the angles are those of these frames.",
    ),
    "few_nulls": Check(
        "Is there enough empty sky to measure its errors?",
        "degrees of freedom of the error scale",
        12.0,
        blocking=False,
        raised_below=True,
    ),
    "on_disk": Check(
        "Does it stand out from the disk?",
        "share of its contrast that the fitted disk's errors or clumps could give",
        1.0,
    ),
    # Of a disk.
    "poor_fit": Check(
        "Does the model describe the disk?",
        "significance of what the model leaves along the disk, in sigma",
        3.0,
        blocking=False,
        advice="The model fits poorly, so its errors were widened.",
    ),
    "nearly_round": Check(
        "Does rotation change it enough?",
        "share of the disk's power that stays in place, where only rotation shows it",
        0.9,
        blocking=False,
        advice="Rotation hardly changes it, so its brightness rests on the model's shape.",
    ),
    "at_limit": Check(
        "Is it well inside the prior?",
        "share of the posterior at an end of the prior",
        0.3,
        blocking=False,
        advice="The posterior meets an end of the prior: look at the corner plot, and at --outer.",
    ),
    "unsettled": Check(
        "Did the fit and its samplers settle?",
        "worst diagnostic of the fit and its samplers, over its limit",
        1.0,
        blocking=False,
        advice="The fit or its samplers did not settle, so do not trust its errors.",
    ),
    # Of an orbit. Noise multiplies an evidence by 20 at most once in 20 times.
    "one_night": Check(
        "Do several nights carry it?",
        "ln B that the best night gains from the others",
        math.log(20),
        raised_below=True,
        advice="One night carries it.",
    ),
    "background_like": Check(
        "Does it move as a planet does?",
        "ln B of a background star over an orbit",
        math.log(10),
        advice="A background star suits the maps better.",
    ),
    "evidence_unsure": Check(
        "Does dynesty confirm the evidence?",
        "by how much dynesty's ln B falls short of the search's, if it is too low for a detection",
        2.0,
        advice="dynesty finds much less evidence than the search.",
    ),
}


@dataclass(frozen=True, kw_only=True)
class Flag:
    """The outcome of one vetting check.

    Attributes
    ----------
    name : str
        The check.
    value : float
        Its number, which `description` explains.
    limit : float
        The number at which it is raised.
    raised : bool
        Whether the candidate failed it.
    made : bool
        False if the data have too few frames or too little rotation for this check. Its value is then NaN.
    """

    name: str
    value: float
    limit: float
    raised: bool
    made: bool = True

    @property
    def description(self) -> str:
        """What `value` measures."""
        return CHECKS[self.name].description

    @property
    def blocking(self) -> bool:
        """Whether this flag keeps the verdict from being ``detected``."""
        return self.raised and CHECKS[self.name].blocking


def flags_from(values: Mapping[str, float | None]) -> tuple[Flag, ...]:
    """The flag of every check that there is a value for."""
    return tuple(flag_of(name, values[name]) for name in CHECKS if name in values)


def flag_of(name: str, value: float | None) -> Flag:
    """None is a check that was not made. A number that could not be computed raises its flag."""
    check = CHECKS[name]
    if value is None:
        return Flag(name=name, value=math.nan, limit=check.limit, raised=False, made=False)
    passed = value >= check.limit if check.raised_below else value <= check.limit
    return Flag(name=name, value=float(value), limit=check.limit, raised=not passed)
