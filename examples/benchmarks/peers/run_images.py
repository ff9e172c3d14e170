"""A peer's images (setting, cube, y, x) of sequences in one band. Needs that peer's interpreter.

    python run_images.py pca|klip|paco INPUT.npz OUTPUT.npy

The input holds odd, centred `cubes` (cube, frame, y, x), `angles`, `psf` and `fwhm`.
"""

import sys
import tempfile

import numpy as np
from scipy import ndimage


def in_apertures(images, fwhm):
    """Sums within a FWHM's diameter, as residual images are measured."""
    aperture = np.hypot(*np.mgrid[-4:5, -4:5]) <= fwhm / 2
    return [ndimage.convolve(np.nan_to_num(image), aperture.astype(float)) for image in images]


def pca(cube, angles, psf, fwhm):
    """VIP's PCA of whole frames, and of annuli with a threshold of rotation."""
    from vip_hci import psfsub

    shared = {"imlib": "skimage", "interpolation": "biquartic", "collapse": "mean", "verbose": False}
    images = [psfsub.pca(cube, angles, ncomp=rank, **shared) for rank in (5, 10, 15, 20, 30)]
    rings = {"fwhm": fwhm, "asize": round(2 * fwhm), "radius_int": 3}
    for rank, rotation in ((5, 0.3), (10, 0.3), (20, 0.3), (10, 0.6)):
        images.append(psfsub.pca_annular(cube, angles, ncomp=rank, delta_rot=rotation, **rings, **shared))
    return in_apertures(images, fwhm)


def klip(cube, angles, psf, fwhm):
    from pyklip import parallelized
    from pyklip.instruments.Instrument import GenericData

    images, center = [], [len(cube[0]) // 2] * 2
    for movement, highpass in ((0.5, False), (1.5, False), (1, True)):
        names = np.array([f"frame{i}" for i in range(len(cube))])
        data = GenericData(cube.copy(), np.tile(center, (len(cube), 1)), parangs=angles, filenames=names)
        data.IWA, data.OWA = 3, center[0]
        with tempfile.TemporaryDirectory() as folder:
            parallelized.klip_dataset(
                data, mode="ADI", outputdir=folder, annuli=4, subsections=1, movement=movement,
                numbasis=[5, 10, 20, 30], aligned_center=center, highpass=highpass, numthreads=1,
                verbose=False,
            )  # fmt: skip
        images += list(np.nanmean(data.output, axis=(1, 2)))
    return in_apertures(images, fwhm)


def paco(cube, angles, psf, fwhm):
    """VIP's FastPACO, with patches of three radii."""
    from vip_hci.invprob import paco as module
    from vip_hci.preproc import frame_shift

    # It shifts the PSF for each pixel in each frame. Keeping the shifts, to a tenth of a pixel, saves hours.
    known = {}

    def shifted(image, dy, dx, **options):
        key = round(dy, 1), round(dx, 1)
        if key not in known:
            known[key] = frame_shift(image, *key, **options)
        return known[key]

    module.frame_shift = shifted
    return [module.FastPACO(cube, angles, psf, fwhm=radius).run()[1] for radius in (3, 4, 5)]


if __name__ == "__main__":
    method = {"pca": pca, "klip": klip, "paco": paco}[sys.argv[1]]
    given = np.load(sys.argv[2])
    images = [method(cube, given["angles"], given["psf"], float(given["fwhm"])) for cube in given["cubes"]]
    np.save(sys.argv[3], np.swapaxes(images, 0, 1))
