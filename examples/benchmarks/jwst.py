"""Do positions and fluxes come true in JWST's own frames, and on a grid that is not square?

python examples/benchmarks/jwst.py [nircam] [miri] [lattice]
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from fields import DATA, at, command_line, in_processes, polar
from scipy import ndimage

import trapfit

warnings.simplefilter("ignore", trapfit.TrapfitWarning)
# The folder, the PSF, the files to use, those of the target, and the planets' range of separations in px.
INSTRUMENTS = {
    "nircam": ("jwst_nircam", "F444W", ("jw0118400[34]", "jw0118401"), "jw0118400", (14, 62)),
    "miri": ("jwst_miri", "F1140C", ("jw01277", "jw01194015"), "jw01277019", (22, 52)),
}
HEXAGONAL = np.array([[1, 0.5], [0, 0.866]])


def with_planets(source, psf, planets, transmission, folder):
    """Copy a file, with planets (east, north, Jy) placed by its CD matrix and binned from the finer PSF."""
    with fits.open(source) as file:
        hdus = fits.HDUList(
            [hdu.copy() for hdu in file if hdu.name in ("PRIMARY", "SCI", "ERR", "DQ", "IMSHIFTS")]
        )
    header, frames = hdus["SCI"].header, hdus["SCI"].data
    matrix = 3.6e6 * np.array([[header[f"CD{i}_{j}"] for j in (1, 2)] for i in (1, 2)])
    star = np.array([header["CRPIX1"], header["CRPIX2"]]) - 1
    fine = (np.indices(np.multiply(3, frames.shape[1:])) - 1) / 3
    for east, north, jansky in planets:
        place = (np.linalg.solve(matrix, (east, north)) + star)[::-1]
        image = ndimage.map_coordinates(psf, 3 * (fine - place[:, None, None]) + len(psf) // 2)
        image = image.reshape(frames.shape[1], 3, -1, 3).sum(axis=(1, 3))
        dimming = (
            1 if transmission is None else ndimage.map_coordinates(transmission, place[:, None], order=1)
        )
        frames += dimming * jansky / (1e6 * header["PIXAR_SR"]) * image
    hdus.writeto(Path(folder) / source.name, overwrite=True)


def one_field(job):
    """Each planet's misses of east, north and flux, in errors; and its flux over the truth."""
    name, seed = job
    data, band, patterns, target, (inner, outer) = INSTRUMENTS[name]
    rng, psf = np.random.default_rng(seed), DATA / "jwst_psf" / f"{band}.fits"
    files = [path for pattern in patterns for path in sorted((DATA / data).glob(f"{pattern}*.fits"))]
    # NIRCam's map lies beside another star's file, so trapfit does not see it.
    mask = next((fits.getdata(path, "SCI") for path in (DATA / data).glob("*psfmask.fits")), None)
    with tempfile.TemporaryDirectory() as folder:
        for path in files:
            (Path(folder) / path.name).symlink_to(path)
        options = {"psf": psf, "target": "HIP17695" if name == "nircam" else None}
        empty = trapfit.detect(
            trapfit.Observation.from_files(folder, **options), outer_px=outer + 5, threads=1
        )
        scale, unit = (
            empty.pixel_scale_mas,
            empty.contrast_curve["flux_jy"][0] / empty.contrast_curve["contrast_corrected"][0],
        )
        separations, start = (
            rng.permutation(np.linspace(inner, outer, 3)) + rng.uniform(-2, 2, 3),
            rng.uniform(0, 7),
        )
        places = [polar(r, start + 2.1 * k) for k, r in enumerate(separations)]
        planets = [
            (-x * scale, y * scale, 8 * 8 ** rng.random() * at(empty.sigma, x, y) * unit) for x, y in places
        ]
        for path in (path for path in files if path.name.startswith(target) and "psfmask" not in path.name):
            (Path(folder) / path.name).unlink()
            with_planets(path, fits.getdata(psf), planets, mask, folder)
        observation = trapfit.Observation.from_files(folder, **options)
        found = trapfit.characterize_all(
            observation, places, outer_px=outer + 5, sampler="emcee", seed=1, threads=1
        )
    table, names = trapfit.Run(fits=found).companions, ("ra_offset_mas", "dec_offset_mas", "flux_jy")
    misses = [
        (table[name] - truth) / table[f"{name}_err"]
        for name, truth in zip(names, np.transpose(planets), strict=True)
    ]
    return np.column_stack([*misses, table["flux_jy"] / np.transpose(planets)[2]])


def print_coverage(title, misses):
    held = [np.round(100 * np.mean(abs(misses) < limit, axis=0)) for limit in (1, 1.96)]
    print(f"{title}: {len(misses)} planets, 68% intervals hold {held[0]}, 95% {held[1]}")


def injections(name):
    rows = np.vstack(in_processes(one_field, [(name, seed) for seed in range(30)]))
    print_coverage(f"{name}; east, north, flux", rows[:, :3])
    print(f"  median flux over the truth: {np.median(rows[:, 3]):.3f}")


def nircam():
    """HIP 17695 in two rolls, with another star's two as references."""
    injections("nircam")


def miri():
    """HD 106906 in one roll, with nine references."""
    injections("miri")


def sampled(images, matrix, half, pitch=2):
    """Finely drawn images (..., y, x) at the spaxels of a lattice about their middle."""
    offsets = np.tensordot(matrix, (np.indices((2 * half + 1,) * 2) - half)[::-1], 1)[::-1]
    places = pitch * offsets + images.shape[-1] // 2
    frames = [ndimage.map_coordinates(i, places, cval=np.nan) for i in images.reshape(-1, *images.shape[-2:])]
    return np.reshape(frames, (*images.shape[:-2], *places.shape[1:]))


def squared(images, half):
    """Spaxels resampled to square pixels, by a cubic spline."""
    inverse = np.linalg.inv(HEXAGONAL)
    known = sampled(np.where(np.isnan(images), 0.0, 1.0), inverse, half, 1) > 0.99
    return np.where(known, sampled(np.nan_to_num(images), inverse, half, 1), np.nan)


def one_lattice(seed):
    """Four planets' misses in errors, and the limit of the resampled frames over that of the lattice."""
    rng = np.random.default_rng(seed)
    scene = {"n_frames": 30, "size": 121, "fwhm_px": 5.5, "star_flux": 1e12, "seed": seed}
    empty = trapfit.simulate(**scene)
    psf, noise = np.nan_to_num(sampled(empty.psf, HEXAGONAL, 16)) / 1e5, rng.normal(size=(30, 81, 81))

    def observed(cube, resample=False):
        light = sampled(cube.astype(float), HEXAGONAL, 40) / 1e5
        frames = light + np.sqrt(np.abs(light) + 25) * noise
        if resample:
            return trapfit.Observation(
                squared(frames, 30), angles=empty.angles_deg, psf=squared(psf, 12), center=(30, 30)
            )
        return trapfit.Observation(
            frames, angles=empty.angles_deg, psf=psf, center=(40, 40), pixel_matrix=HEXAGONAL
        )

    native, resampled = (
        trapfit.detect(observed(empty.cube, r), outer_px=24, threads=1).sigma for r in (False, True)
    )
    places = [polar(r, rng.uniform(0, 0.5) + 1.6 * k) for k, r in enumerate(rng.permutation([8, 12, 16, 20]))]
    planets = np.array([(x, y, 8 * 8 ** rng.random() * at(native, x, y)) for x, y in places])
    lit = trapfit.simulate(planets=planets * (2, 2, 1), **scene)
    found = trapfit.characterize_all(
        observed(lit.cube), places, outer_px=24, sampler="emcee", seed=1, threads=1
    )
    values, errors = (
        np.array([[getattr(f, n + end) for n in ("x", "y", "contrast")] for f in found])
        for end in ("", "_err")
    )
    return np.column_stack([(values - planets) / errors, np.full(4, np.nanmedian(resampled / native))])


def lattice():
    """Hexagonal spaxels, with 2.75 of them across the PSF."""
    rows = np.vstack(in_processes(one_lattice, range(30)))
    print_coverage("lattice; x, y, contrast", rows[:, :3])
    print(f"  limit once resampled to square pixels, over that on the lattice: {np.median(rows[:, 3]):.2f}")


if __name__ == "__main__":
    for part in command_line(__doc__, (nircam, miri, lattice)).parts:
        part()
