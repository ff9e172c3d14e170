"""Every option, once: a flag, a key of a config file, a column of a manifest and an entry of run.json."""

from dataclasses import dataclass

from .._base.settings import MODELS, SAMPLERS
from .kinds import (
    ANGLES_OR_PATH,
    INDICES_OR_PATH,
    MANY_PATHS,
    NUMBER,
    NUMBERS,
    NUMBERS_OR_PATH,
    PAIR,
    PAIR_OR_PATH,
    PATH,
    PATH_OR_STAND_IN,
    PATHS,
    RING_OR_PATH,
    SIX_NUMBERS,
    SWITCH,
    TEXT,
    Kind,
    choice,
    groups,
    whole,
)

READING = ("run", "detect", "fit", "check", "validate", "survey")
FITTING = ("run", "fit", "survey")


@dataclass(frozen=True)
class Option:
    """`usage` is the flag with its placeholders. `keyword` is its name in Python, where that differs."""

    usage: str
    kind: Kind
    help: str
    keyword: str = ""
    commands: tuple[str, ...] = READING

    @property
    def flag(self) -> str:
        return self.usage.split()[0]

    @property
    def key(self) -> str:
        return self.flag.lstrip("-").lower().replace("-", "_")


def _of(*commands: str, options: tuple[Option, ...]) -> tuple[Option, ...]:
    return tuple(Option(o.usage, o.kind, o.help, o.keyword, commands) for o in options)


_AND_SIMULATE = (*READING, "simulate")

INPUT = (
    Option("CUBE", PATHS, "the frames: a file, one file a frame, or a folder from JWST or a SPHERE pipeline"),
    Option("--angles FILE", ANGLES_OR_PATH, "one angle a frame, in degrees: a file, or numbers"),
    Option(
        "--psf FILE",
        PATH_OR_STAND_IN,
        "the unsaturated star, of which contrasts are multiples; or airy or gaussian, with --fwhm",
    ),
    Option(
        "--psf-oversampling N", NUMBER, "PSF pixels across one of the cube's, where its file does not say"
    ),
    Option(
        "--psf-scale K", NUMBERS_OR_PATH, "brings the PSF to the star's flux: one, one a channel, or a file"
    ),
    Option("--psf-axis AXIS", choice("channel", "frame", "exposure"), "what a stack of PSFs runs over"),
    Option("--psf-positions FILE", PATH, "the cube's (x, y) for each of a grid of PSFs"),
    Option(
        "--fwhm PX", NUMBERS_OR_PATH, "the PSF's width; by default it is measured", "fwhm_px", _AND_SIMULATE
    ),
    Option("--hdu PART", TEXT, "the HDU, dataset or array that holds the cube"),
    Option("--angle-key KEY", TEXT, "the column or header key that holds the angles"),
    Option("--instrument NAME", TEXT, "a preset: sphere-irdis, sphere-ifs, naco, gpi or nirc2"),
    Option("--target NAME", TEXT, "the star to take from JWST files; the others are references"),
    Option("--filter NAME", TEXT, "the filter to take from JWST files"),
    Option("--name TEXT", TEXT, "the target's name, for the report"),
)
REFERENCE_STARS = (
    Option("--references FILE", MANY_PATHS, "frames of other stars, in any form that the cube takes"),
    Option("--reference-centers FILE", PAIR_OR_PATH, "their stars' X Y, or a file; by default the target's"),
    Option("--reference-variance FILE", PATH, "as --variance, for the references"),
)
GEOMETRY = (
    Option("--center X Y", PAIR, "the star's zero-based pixel; by default N // 2"),
    Option("--centers FILE", PATH, "the star's (x, y) in each frame"),
    Option("--pixel-scale MAS", NUMBER, "without it, results are in pixels", "pixel_scale_mas"),
    Option("--flip-angles", SWITCH, "negate the angles"),
    Option("--angle-offset DEG", NUMBER, "added to the angles, after --flip-angles", "angle_offset_deg"),
    Option("--angle-unit UNIT", choice("deg", "rad"), "of the angles, where their file does not say"),
    Option("--flip-x", SWITCH, "mirror the frames, for a camera with east to the right of north"),
    Option("--anamorphism SX SY", PAIR, "stretch from the sky to the detector", commands=_AND_SIMULATE),
    Option("--smear DEG", NUMBERS_OR_PATH, "rotation during an exposure: a number or a file", "smear_deg"),
)
FRAMES = (
    Option("--variance FILE", PATH, "of each sample, each pixel or each frame"),
    Option("--inverse-variance FILE", PATH, "in place of --variance"),
    Option("--gain E", NUMBER, "electrons a count, to work the variance out from the cube"),
    Option("--read-noise E", NUMBER, "electrons rms in a frame, with --gain"),
    Option("--bad-pixels FILE", PATH, "non-zero where a pixel is bad"),
    Option("--amplitudes FILE", PATH, "the planet's relative brightness in each frame"),
    Option(
        "--throughput FILE", PATH, "the coronagraph's transmission: against separation in pixels, or a map"
    ),
    Option("--regressors FILE", PATH, "time series such as seeing, for the noise model"),
    Option("--drop-frames N", INDICES_OR_PATH, "zero-based frames to leave out, as in 0 7-9, or a file"),
    Option("--bin-frames N", whole(1), "average about this many consecutive frames"),
)
CHANNELS = (
    Option("--wavelengths FILE", NUMBERS_OR_PATH, "microns: a file, or numbers", commands=_AND_SIMULATE),
    Option("--wavelength-unit UNIT", choice("um", "nm", "angstrom", "m"), "where their file does not say"),
    Option("--channels N", INDICES_OR_PATH, "zero-based channels to use, as in 0 4-7, or a file"),
)
SPECTRA = (
    Option("--template FILE", PATHS, "a spectrum to search with: wavelength and contrast columns; repeats"),
    Option("--spectral-references", SWITCH, "has no effect: other wavelengths always model the speckles"),
)
SEARCH = (
    Option("--inner PX", NUMBER, "least separation; by default it comes from the data", "inner_px"),
    Option("--outer PX", NUMBER, "greatest separation; by default it comes from the data", "outer_px"),
    Option(
        "--pa-range FROM TO", PAIR, "position angles, east of north, of the contrast curve", "pa_range_deg"
    ),
    Option("--model NAME", choice(*MODELS), "of the noise: spatiotemporal (default) or temporal"),
    Option("--fraction F", NUMBERS, "components a frame of the temporal model (0.3); detect takes several"),
    Option("--exact", SWITCH, "give each position its own noise model; slower"),
    Option("--threshold SNR", NUMBER, "least S/N of a candidate (4)"),
    Option("--subtract X Y", groups(2), "fit and remove a known companion at this sky offset; repeats"),
    Option("--mask X Y", groups(2), "keep a known companion out of the references; repeats"),
)
REFERENCES = (
    Option("--exclusion PX", NUMBER, "no references this near the planet's track", "exclusion_px"),
    Option("--annulus PX", NUMBER, "width of the annulus of references", "annulus_px"),
    Option("--neighbours PX", NUMBER, "width of the bands inside and outside the track", "neighbours_px"),
    Option("--mirror", SWITCH, "the track's mirror image supplies references, unless --no-mirror"),
)
FIT = (
    Option(
        "--disk MODEL",
        RING_OR_PATH,
        "fit a disk with the planets: ring, or the file of an image of the sky",
        commands=("run", "survey"),
    ),
    Option("--at X Y", groups(2), "pixels from the star, north up and east left; repeats", commands=("fit",)),
    Option(
        "--sampler NAME", choice(*SAMPLERS), "both (default), emcee or dynesty", commands=(*FITTING, "demo")
    ),
    Option(
        "--epoch MJD",
        NUMBER,
        "date of the sequence: writes orbitize.csv; by default the header's",
        "epoch_mjd",
        FITTING,
    ),
)
BUDGET = _of(
    *FITTING,
    options=(
        Option("--center-err PX", NUMBER, "of the star's position, on each axis", "center_px"),
        Option("--pixel-scale-err MAS", NUMBER, "of the pixel scale", "pixel_scale_mas"),
        Option("--true-north-err DEG", NUMBER, "of the angle offset", "true_north_deg"),
        Option("--psf-flux-err SHARE", NUMBER, "of the PSF's flux: 0.05 is a twentieth", "psf_flux_fraction"),
    ),
)
INJECTION = _of(
    "validate",
    options=(
        Option("--snr SNR", NUMBER, "of the injected planets (5)"),
        Option("--step PX", whole(1), "between the injected positions", "step_px"),
        Option("--fits N", whole(0), "injections that get a posterior, for the coverage (60)", "n_fits"),
    ),
)
SIMULATION = _of(
    "simulate",
    options=(
        Option("--planet X Y CONTRAST", groups(3), "in place of the two default planets; repeats"),
        Option("--ring R WIDTH INCL PA G FLUX", SIX_NUMBERS, "of dust: pixels, degrees, g and a flux ratio"),
        Option("--no-planets", SWITCH, "speckles and noise alone"),
        Option("--frames N", whole(1), "number of frames (64)", "n_frames"),
        Option("--size PX", whole(16), "side of a frame (101)"),
        Option("--rotation DEG", NUMBER, "of the field over the sequence (50)", "rotation_deg"),
        Option("--star-flux E", NUMBER, "electrons from the unocculted star in a frame (1e7)"),
        Option("--speckle-strength K", NUMBER, "multiplies the speckles and halos (1)"),
        Option("--drift PX", NUMBER, "how far the image drifts on the detector", "drift_px"),
        Option("--bad-pixel-share SHARE", NUMBER, "of the pixels that are hot or dead"),
        Option("--fading SHARE", NUMBER, "of their light that the planets lose by the last frame"),
        Option("--uneven-noise LN", NUMBER, "scatter between frames of the log of the noise level"),
        Option("--spot-contrast C", NUMBER, "of four satellite spots"),
        Option("--smearing SHARE", NUMBER, "of the rotation that happens during exposures"),
        Option(
            "--chromaticity K", NUMBER, "share of the wavefront that is new per unit of ln wavelength (0.8)"
        ),
        Option("--wavelength-error SHARE", NUMBER, "of the stated wavelengths, at the ends of the band"),
        Option("--channel-offset PX", NUMBER, "of the centres at the ends of the band", "channel_offset_px"),
        Option("--channel-transmission T", NUMBERS, "of each channel; near zero in a telluric band"),
        Option("--channel-correlation R", NUMBER, "of the noise in neighbouring channels"),
        Option("--flat-error SHARE", NUMBER, "rms of the pixels' gains"),
        Option("--rolls DEG", NUMBERS, "a space telescope's angles, in place of --rotation", "rolls_deg"),
        Option("--reference-frames N", whole(0), "frames of other stars (0)", "n_references"),
        Option("--reference-stars N", whole(1), "stars that share those frames (1)", "n_reference_stars"),
        Option("--reference-likeness R", NUMBER, "of their wavefronts to the target's, from 0 to 1 (0.95)"),
        Option("--reference-offset PX", NUMBER, "rms of their offsets (0.1)", "reference_offset_px"),
        Option(
            "--reference-source X Y CONTRAST",
            groups(3),
            "beside the first star; repeats",
            "reference_sources",
        ),
    ),
)
_WRITING = ("demo", "run", "detect", "fit", "validate", "simulate", "survey")
_SEEDED = (*_WRITING, "check")
RUNNING = (
    Option("--out DIR", PATH, "folder for the results", commands=_WRITING),
    Option("--overwrite", SWITCH, "replace a result that is there", commands=_WRITING),
    Option(
        "--figures",
        SWITCH,
        "write figures and report.html, unless --no-figures",
        commands=(*FITTING, "detect"),
    ),
    Option("--quick", SWITCH, "do not try the two signs of the angles", commands=("check",)),
    Option("--seed N", whole(0), "makes the run repeatable", commands=_SEEDED),
    Option("--threads N", whole(1), "by default one for each core", commands=(*READING, "demo")),
    Option("--scheduler ADDRESS", TEXT, "of a Dask cluster to work on", commands=(*FITTING, "detect")),
    Option(
        "--worker-timeout S",
        whole(0),
        "seconds to wait while the cluster has no workers (3600)",
        "worker_timeout_s",
        (*FITTING, "detect"),
    ),
    Option("--quiet", SWITCH, "print only warnings and errors", commands=_WRITING),
)

GROUPS = {
    "input": INPUT,
    "reference stars": REFERENCE_STARS,
    "geometry": GEOMETRY,
    "frames and weights": FRAMES,
    "wavelengths": CHANNELS + SPECTRA,
    "search": SEARCH,
    "reference pixels (by default they suit the model)": REFERENCES,
    "fit": FIT,
    "error budget (one sigma)": BUDGET,
    "injection": INJECTION,
    "simulation": SIMULATION,
    "output and running": RUNNING,
}
OPTIONS = {option.key: option for group in GROUPS.values() for option in group}
OBSERVATION = INPUT + REFERENCE_STARS + GEOMETRY + FRAMES + CHANNELS

# These say where and how a run is carried out. They change no result, so a repeat does not inherit them.
CIRCUMSTANCES = ("out", "overwrite", "threads", "scheduler", "worker_timeout", "quiet")
# Giving one side of a pair withdraws the other side from the defaults beneath.
RIVALS = (
    (("center",), ("centers",)),
    (("variance",), ("inverse_variance", "gain", "read_noise")),
    (("inverse_variance",), ("gain", "read_noise")),
)
