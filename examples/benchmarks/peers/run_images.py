"""A peer's images (setting, cube, y, x) of sequences in one band. Needs that peer's interpreter.

    python run_images.py pca|klip|paco|fours INPUT.npz OUTPUT.npy

The input holds odd, centred `cubes` (cube, frame, y, x), `angles`, `psf` and `fwhm`.
"""

import sys
import tempfile
from types import SimpleNamespace

import numpy as np
from scipy import fft, ndimage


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


def fours(cube, angles, psf, fwhm):
    """4S, with each penalty's fit starting from that of the stronger one before it."""
    import torch
    from fours.models import noise
    from fours.models.psf_subtraction import FourS

    def by_fourier(images, kernel, padding):
        """What its `conv2d` gives, which takes ten times as long without a GPU."""
        side, half = images.shape[-1], kernel.shape[-1] // 2
        shape = (fft.next_fast_len(side + half, real=True),) * 2
        spectra = torch.fft.rfft2(images, shape) * torch.fft.rfft2(kernel.flip(-2, -1), shape)
        return torch.fft.irfft2(spectra, shape)[..., half : half + side, half : half + side].contiguous()

    noise.F = SimpleNamespace(conv2d=by_fourier)
    # Its work grows as the fourth power of the frames' side.
    cube, core, images = cube[:, 4:-4, 4:-4].copy(), psf[14:-14, 14:-14], []
    with tempfile.TemporaryDirectory() as folder:
        model = FourS(cube, np.radians(angles), core, 0, fwhm, device="cpu", work_dir=folder, verbose=False)
        for penalty in (1e5, 1e4, 1e3, 1e2):
            model.noise_model.lambda_reg = penalty
            model.fit_noise_model(num_epochs=4, training_name=f"{penalty:g}", logging_interval=100)
            images.append(model.compute_residuals()[0])
    return in_apertures(images, fwhm)


if __name__ == "__main__":
    method = {"pca": pca, "klip": klip, "paco": paco, "fours": fours}[sys.argv[1]]
    given = np.load(sys.argv[2])
    images = [method(cube, given["angles"], given["psf"], float(given["fwhm"])) for cube in given["cubes"]]
    np.save(sys.argv[3], np.swapaxes(images, 0, 1))
