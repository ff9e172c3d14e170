"""The vetting checks: their names, what they measure, and what a raised one does to the verdict."""

from dataclasses import dataclass

# name: (whether it bars `detected`, what its number is)
CHECKS: dict[str, tuple[bool, str]] = {
    "halves_differ": (True, "difference in contrast between the two halves of the sequence, in sigma"),
    "few_frames": (True, "significance that is lost without the strongest few frames, in sigma"),
    "few_pixels": (True, "significance that is lost without the strongest few pixels, in sigma"),
    "not_point_like": (True, "significance of a width other than the PSF's, in sigma"),
    "model_dependent": (True, "largest shift in contrast under other noise-model settings, in sigma"),
    "detector_fixed": (True, "log likelihood ratio of a source fixed on the detector to one on the sky"),
    "mirrored": (True, "S/N of a twin on the opposite side of the star, as a speckle has; for S/N below 10"),
    "blended": (True, "distance to the nearest source of at least 0.4 times the S/N, in FWHM"),
    "not_converged": (True, "worst sampler diagnostic over its limit"),
    "prior_edge": (True, "share of the posterior at the edge of the prior"),
    "psf_mismatch": (False, "factor by which the source's departures from the PSF widened its errors"),
    "models_disagree": (False, "difference in contrast between the two noise models, in sigma"),
    "few_nulls": (False, "degrees of freedom of the error scale"),
    "on_disk": (True, "share of its contrast that the fitted disk's errors or clumps could give"),
}
DISK_CHECKS: dict[str, tuple[bool, str]] = {
    "poor_fit": (False, "significance of what the model leaves along the disk, in sigma"),
    "nearly_round": (False, "share of the disk's power that stays in place, where only rotation shows it"),
    "at_limit": (False, "share of the posterior at an end of the prior"),
    "unsettled": (False, "worst diagnostic of the fit and its samplers, over its limit"),
}

QUESTIONS = {
    "halves_differ": "Is it as bright in both halves of the sequence?",
    "few_frames": "Does its light come from many frames?",
    "few_pixels": "Does its light come from many pixels?",
    "not_point_like": "Is it as wide as the PSF?",
    "model_dependent": "Does it hold under other settings of the noise model?",
    "detector_fixed": "Does it turn with the sky?",
    "mirrored": "Is it without a twin across the star?",
    "blended": "Is it clear of other sources?",
    "not_converged": "Did the samplers converge?",
    "prior_edge": "Is it well inside the prior?",
    "psf_mismatch": "Does the PSF describe it?",
    "models_disagree": "Do the two noise models agree?",
    "few_nulls": "Is there enough empty sky to measure its errors?",
    "on_disk": "Does it stand out from the disk?",
    "poor_fit": "Does the model describe the disk?",
    "nearly_round": "Does rotation change it enough?",
    "at_limit": "Is it well inside the prior?",
    "unsettled": "Did the fit and its samplers settle?",
}
NOT_MADE = "too few frames or too little rotation"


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
        return (CHECKS | DISK_CHECKS)[self.name][1]

    @property
    def blocking(self) -> bool:
        """Whether this flag keeps the verdict from being ``detected``."""
        return self.raised and (CHECKS | DISK_CHECKS)[self.name][0]
