"""Runs whose maps and candidates are made up, so that many cost no search."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

import trapfit
from trapfit._epochs.stars import host_star
from trapfit._simulation.years import orbit_offsets, parallax_offsets

STAR = {"star_position": (86.8, -51.1), "parallax": 30.0, "proper_motion": (40.0, 90.0), "star_mass": 1.5}
HOST = host_star(*STAR.values(), None)
FLAGS = [
    "--star-position",
    "86.8",
    "-51.1",
    "--parallax",
    "30",
    "--proper-motion",
    "40",
    "90",
    "--star-mass",
    "1.5",
]
PIXEL_MAS, FWHM_PX, SIGMA = 10.0, 4.0, 1e-5


@cache
def _template():
    return trapfit.detect(
        trapfit.simulate(n_frames=12, size=33, seed=0).observation(), outer_px=10, threads=1
    )


def made_run(mjd, sources=(), *, seed, half=26, sigma=SIGMA, pixel_mas=PIXEL_MAS, name=None):
    """Sources are (offset in mas, S/N). Those of S/N 6 or more are candidates, at their true places."""
    y, x = np.mgrid[-half : half + 1, -half : half + 1]
    width, searched = 0.38 * FWHM_PX, (np.hypot(x, y) >= 4) & (np.hypot(x, y) <= half)
    snr = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=x.shape), width / 2**0.5, mode="wrap"
    )
    snr /= snr.std()
    candidates = []
    for offset, height in sorted(sources, key=lambda source: -source[1]):
        place = np.multiply(offset, (-1, 1)) / pixel_mas
        snr += height * np.exp(-((x - place[0]) ** 2 + (y - place[1]) ** 2) / (2 * width**2))
        if height >= 6 and 4 <= np.hypot(*place) <= half:
            found = {"x": place[0], "y": place[1], "contrast": height * sigma, "snr": height}
            candidates.append(trapfit.Candidate(id=len(candidates) + 1, **found))
    snr, sigmas, rings = (
        np.where(searched, snr, np.nan),
        np.where(searched, sigma, np.nan),
        np.arange(4.0, half + 1),
    )
    limits = {name: 5 * sigma + 0 * rings for name in _template()._limits} | {"separation_px": rings}
    maps = {"snr": snr, "sigma": sigmas, "raw_sigma": sigmas, "contrast": snr * sigma, "_limits": limits}
    field = replace(_template()._field, fingerprint=str(seed))
    about = {"name": name, "fwhm_px": FWHM_PX, "pixel_scale_mas": pixel_mas, "_field": field}
    search = replace(_template(), candidates=tuple(candidates), **maps, **about)
    return trapfit.Run(search=search, provenance={"options": {} if mjd is None else {"epoch": mjd}})


def made_runs(dates, tracks, snrs, seed=0, **options):
    """Each track is (date, 2), and its S/N is one number or one a date."""
    sources = [
        list(zip(t, np.broadcast_to(s, len(dates)), strict=True)) for t, s in zip(tracks, snrs, strict=True)
    ]
    return [
        made_run(float(date), [each[k] for each in sources], seed=100 * seed + k, **options)
        for k, date in enumerate(dates)
    ]


def on_orbit(dates, elements=(6.0, 0.2, 30, 40, 50, 58000)):
    return STAR["parallax"] * orbit_offsets(np.array(elements), np.asarray(dates, float), STAR["star_mass"])


def behind(dates, start, own=(0, 0)):
    dates = np.asarray(dates, float)
    path = np.subtract(STAR["proper_motion"], own) * (dates[:, None] - dates[0]) / 365.25
    path += parallax_offsets(STAR["star_position"], STAR["parallax"], dates)
    return start - (path - path[0])
