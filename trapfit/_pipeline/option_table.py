"""Every option, once: its check, flag, config key, manifest column, entry in run.json and row in the manual.

An option's group decides which function gets it. After a change, run `python docs/write_flags.py`.
"""

from dataclasses import dataclass

from .._base.settings import MODELS, SAMPLERS
from .kinds import (
    Reader,
    angles_or_path,
    choice,
    indices_or_path,
    name_or_path,
    number,
    number_list,
    numbers,
    numbers_or_path,
    pair_or_path,
    path,
    paths,
    positions,
    switch,
    text,
    whole,
    with_error,
)


@dataclass(frozen=True)
class Option:
    """`usage` is the flag with its placeholders. `keyword` is its name in Python, where that differs."""

    usage: str
    read: Reader
    help: str
    keyword: str = ""
    repeats: bool = False

    @property
    def flag(self) -> str:
        return self.usage.split()[0]

    @property
    def key(self) -> str:
        return self.flag.strip("-.").lower().replace("-", "_")


INPUT = (
    Option("CUBE...", paths, "one file, one file a frame, or a folder from JWST or a SPHERE pipeline"),
    Option("--angles FILE", angles_or_path, "one angle a frame, in degrees: a file, or numbers"),
    Option("--psf FILE", name_or_path("airy", "gaussian"), "the unsaturated star, or airy or gaussian"),
    Option("--psf-oversampling N", number, "PSF pixels across one of the cube's, if its file does not say"),
    Option("--psf-scale K", numbers_or_path, "scales the PSF to the star: one, one a channel, or a file"),
    Option("--psf-axis AXIS", choice("channel", "frame", "exposure"), "what a stack of PSFs runs over"),
    Option("--psf-positions FILE", path, "the cube's (x, y) for each of a grid of PSFs"),
    Option("--fwhm PX", numbers_or_path, "the PSF's width; by default measured, or 4 to simulate", "fwhm_px"),
    Option("--hdu PART", text, "the HDU, dataset or array that holds the cube"),
    Option("--angle-key KEY", text, "the column or header key that holds the angles"),
    Option("--instrument NAME", text, "a preset: sphere-irdis, sphere-ifs, naco, gpi or nirc2"),
    Option("--target NAME", text, "the star to take from JWST files; the others are references"),
    Option("--filter NAME", text, "the data's band, as NACO/Lp or F444W; it picks among JWST files"),
    Option("--name TEXT", text, "the star's name, for the report"),
    Option("--references FILE...", paths, "frames of other stars, in any form that the cube takes"),
    Option("--reference-centers FILE", pair_or_path, "their stars' X Y, or a file; by default the target's"),
    Option("--reference-variance FILE", path, "as --variance, for the references"),
)
GEOMETRY = (
    Option("--center X Y", numbers(2), "the star's zero-based pixel; by default from the frames"),
    Option("--centers FILE", path, "the star's (x, y) in each frame"),
    Option("--pixel-scale MAS", number, "without it, results are in pixels", "pixel_scale_mas"),
    Option("--flip-angles", switch, "negate the angles"),
    Option("--angle-offset DEG", number, "added to the angles, after --flip-angles", "angle_offset_deg"),
    Option("--angle-unit UNIT", choice("deg", "rad"), "deg or rad, if the angles' file does not say"),
    Option("--flip-x", switch, "for a camera with east to the right of north"),
    Option("--anamorphism SX SY", numbers(2), "stretch from the sky to the detector"),
    Option("--pixel-matrix A B C D", numbers(4), "from the cube's grid to square pixels, as 1 0.5 0 0.866"),
    Option("--smear DEG", numbers_or_path, "rotation during an exposure: a number or a file", "smear_deg"),
)
FRAMES = (
    Option("--variance FILE", path, "of each sample, each pixel or each frame"),
    Option("--inverse-variance FILE", path, "in place of --variance"),
    Option("--gain E", number, "electrons a count, to work the variance out from the cube"),
    Option("--read-noise E", number, "electrons rms in a frame, with --gain"),
    Option("--bad-pixels FILE", path, "non-zero where a pixel is bad"),
    Option("--amplitudes FILE", path, "the planet's relative brightness in each frame"),
    Option("--throughput FILE", path, "the coronagraph's transmission: against separation in px, or a map"),
    Option("--regressors FILE", path, "time series such as seeing, for the noise model"),
    Option("--drop-frames N", indices_or_path, "zero-based frames to leave out, as in 0 7-9, or a file"),
    Option("--bin-frames N", whole(1), "average about this many consecutive frames"),
    Option("--wavelengths UM", numbers_or_path, "one a channel, in microns: numbers, or a file"),
    Option("--wavelength-unit UNIT", choice("um", "nm", "angstrom", "m"), "um, nm, angstrom or m"),
    Option("--channels N", indices_or_path, "zero-based channels to use, as in 0 4-7, or a file"),
)
SEARCH = (
    Option("--inner PX", number, "least separation; by default one FWHM", "inner_px"),
    Option("--outer PX", number, "greatest separation; by default what half the frames cover", "outer_px"),
    Option("--pa-range FROM TO", numbers(2), "position angles of the contrast curve", "pa_range_deg"),
    Option("--model NAME", choice(*MODELS), "of the noise: spatiotemporal (default) or temporal"),
    Option("--fraction F", number_list, "components a frame, for temporal (0.3); detect takes several"),
    Option("--exact", switch, "give each position its own noise model; slower"),
    Option("--psf-zoom K", number, "widens the PSF at the same flux; by default bright sources decide"),
    Option("--threshold SNR", number, "least S/N of a candidate (4)"),
    Option("--subtract X Y", positions(2), "fit and remove a known companion at this offset", repeats=True),
    Option("--mask X Y", positions(2), "leave out the pixels of a known companion", repeats=True),
    Option("--template FILE", paths, "a spectrum of contrast to search with", "templates", repeats=True),
)
REFERENCE_PIXELS = (
    Option("--exclusion PX", number, "no references this near the planet's track", "exclusion_px"),
    Option("--annulus PX", number, "width of the annulus of references", "annulus_px"),
    Option("--neighbours PX", number, "width of the bands inside and outside the track", "neighbours_px"),
    Option("--mirror", switch, "the track's mirror image supplies references, unless --no-mirror"),
)
FIT = (
    Option("--at X Y", positions(2), "pixels from the star, north up and east left", repeats=True),
    Option("--disk MODEL", name_or_path("ring"), "a disk to fit with the planets: ring, or an image's file"),
    Option("--sampler NAME", choice(*SAMPLERS), "both (default), emcee or dynesty"),
    Option("--epoch MJD", number, "the date, for orbitize.csv; by default the header's", "epoch_mjd"),
)
BUDGET = (
    Option("--center-err PX", number, "of the star's position, on each axis", "center_px"),
    Option("--pixel-scale-err MAS", number, "of the pixel scale", "pixel_scale_mas"),
    Option("--true-north-err DEG", number, "of the angle offset", "true_north_deg"),
    Option("--psf-flux-err SHARE", number, "of the PSF's flux: 0.05 is a twentieth", "psf_flux_fraction"),
)
STAR = (
    Option("--star-magnitude MAG [ERR]", with_error, "Vega, in the data's band", "magnitude"),
    Option("--parallax MAS [ERR]", with_error, "a star at 20 pc has 50"),
    Option("--distance PC [ERR]", with_error, "in place of --parallax"),
    Option("--age MYR [ERR]", with_error, "for masses"),
    Option("--star-position RA_DEG DEC_DEG", numbers(2), "for background stars", "position"),
    Option("--star-mass MSUN", number, "with any heavy companion; for motion between epochs", "mass"),
)
TRACKS = (
    Option(
        "--evolution NAME",
        name_or_path("joined", "atmo", "bex", "cond"),
        "atmo, bex, cond, or a table's file",
    ),
)
OCCURRENCE = (
    Option("--mass LEAST MOST", numbers(2), "of the box, in Jupiter masses"),
    Option("--sma LEAST MOST", numbers(2), "of the box's semi-major axes, in au"),
    Option("--slopes MASS SMA", numbers(2), "of the number per log mass and per log axis (0 0)"),
    Option("--fit-slopes", switch, "fit them too"),
    Option("--stars TABLE", path, "a row for each name, with the star's options and the filter as columns"),
)
INJECTION = (
    Option("--snr SNR", number, "of the injected planets (5)"),
    Option("--step PX", whole(1), "between the injected positions", "step_px"),
    Option("--fits N", whole(0), "injections that get a posterior, for the coverage (60)", "n_fits"),
)
EPOCHS = (
    Option("RESULT...", paths, "folders of results, with a pixel scale", "results"),
    Option("--astrometry CSV", paths, "published positions, in a table of orbitize!'s", repeats=True),
    Option("--dates MJD", number_list, "one for each result, in place of those that they recorded"),
    Option("--proper-motion RA_MAS_YR DEC_MAS_YR", numbers(2), "the first includes cos(Dec), as Gaia's does"),
    Option("--star-mass-err MSUN", number, "by default a tenth of the mass"),
    Option("--stack", switch, "search the maps over Kepler orbits, for planets that no night shows"),
    Option(
        "--background-motion RA DEC SIGMA SHARE", positions(4), "a prior's Gaussian, mas/yr", repeats=True
    ),
)
SIMULATION = (
    Option("--planet X Y CONTRAST", positions(3), "in place of the two defaults", "planets", repeats=True),
    Option("--ring R WIDTH INCL PA G FLUX", numbers(6), "of dust: pixels, degrees, g and a flux ratio"),
    Option("--no-planets", switch, "speckles and noise alone"),
    Option("--frames N", whole(1), "number of frames (64)", "n_frames"),
    Option("--size PX", whole(16), "side of a frame (101)"),
    Option("--rotation DEG", number, "of the field over the sequence (50)", "rotation_deg"),
    Option("--star-flux E", number, "electrons from the unocculted star in a frame (1e7)"),
    Option("--speckle-strength K", number, "multiplies the speckles and halos (1)"),
    Option("--drift PX", number, "how far the image drifts on the detector", "drift_px"),
    Option("--bad-pixel-share SHARE", number, "of the pixels that are hot or dead"),
    Option("--fading SHARE", number, "of their light that the planets lose by the last frame"),
    Option("--uneven-noise LN", number, "scatter between frames of the log of the noise level"),
    Option("--spot-contrast C", number, "of four satellite spots"),
    Option("--smearing SHARE", number, "of the rotation that happens during exposures"),
    Option("--chromaticity K", number, "share of the wavefront that is new per unit of ln wavelength (0.8)"),
    Option("--wavelength-error SHARE", number, "of the stated wavelengths, at the ends of the band"),
    Option("--channel-offset PX", number, "of the centres at the ends of the band", "channel_offset_px"),
    Option("--channel-transmission T", number_list, "of each channel; near zero in a telluric band"),
    Option("--channel-correlation R", number, "of the noise in neighbouring channels"),
    Option("--flat-error SHARE", number, "rms of the pixels' gains"),
    Option("--rolls DEG", number_list, "a space telescope's angles, in place of --rotation", "rolls_deg"),
    Option("--reference-frames N", whole(0), "frames of other stars (0)", "n_references"),
    Option("--reference-stars N", whole(1), "stars that share those frames (1)", "n_reference_stars"),
    Option("--reference-likeness R", number, "of their wavefronts to the target's, from 0 to 1 (0.95)"),
    Option("--reference-offset PX", number, "rms of their offsets (0.1)", "reference_offset_px"),
    Option(
        "--reference-source X Y CONTRAST", positions(3), "by the first", "reference_sources", repeats=True
    ),
)
OTHER = (
    Option("MANIFEST", path, "a table of name, cube, angles, psf and other options; flags fill empty cells"),
    Option("--quick", switch, "leave out the two searches that try the signs of the angles"),
    Option("--figures", switch, "write the figures and report.html: the default, except for detect"),
    Option("--seed N", whole(0), "makes the result repeatable; by default one is drawn, and recorded"),
)
# These change no result, so run.json leaves them out, and they cannot be columns of a manifest.
RUNNING = (
    Option("--config FILE", path, "any flags as keys in TOML, or a run.json to repeat; flags win"),
    Option("--out DIR", path, "for the results; by default trapfit-run, then trapfit-run-2, and so on"),
    Option("--overwrite", switch, "replace a result that is there, once the new one is complete"),
    Option("--threads N", whole(1), "by default one for each core; results do not depend on it"),
    Option("--scheduler ADDRESS", text, "of a Dask cluster to work on"),
    Option(
        "--worker-timeout S", whole(0), "seconds to wait while it has no workers (3600)", "worker_timeout_s"
    ),
    Option("--quiet", switch, "print only warnings and errors"),
)

GROUPS = {
    "input": INPUT,
    "geometry": GEOMETRY,
    "frames and channels": FRAMES,
    "search": SEARCH,
    "reference pixels": REFERENCE_PIXELS,
    "fit": FIT,
    "one-sigma errors": BUDGET,
    "the star": STAR + TRACKS,
    "injection": INJECTION,
    "occurrence": OCCURRENCE,
    "epochs": EPOCHS,
    "simulation": SIMULATION,
    "other": OTHER,
    "running": RUNNING,
}
OPTIONS = {option.key: option for group in GROUPS.values() for option in group}


def named(*keys: str) -> tuple[Option, ...]:
    return tuple(OPTIONS[key] for key in keys)


OBSERVATION = INPUT + GEOMETRY + FRAMES
SEARCHING = OBSERVATION + SEARCH + REFERENCE_PIXELS
HOST = STAR + TRACKS
FITTING = BUDGET + HOST + named("sampler", "epoch")
# All that decides the result of `trapfit run`. These are the columns of a manifest.
WHOLE_RUN = SEARCHING + FITTING + named("disk", "seed", "figures")
# Giving one side of a pair withdraws the other side from the defaults beneath.
RIVALS = (
    ({"center"}, {"centers"}),
    ({"parallax"}, {"distance"}),
    ({"variance"}, {"inverse_variance", "gain", "read_noise"}),
    ({"inverse_variance"}, {"gain", "read_noise"}),
)
