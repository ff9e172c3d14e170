"""Find directly imaged exoplanets, and measure them with calibrated posteriors and evidence."""

import lazy_loader

# Each name of __init__.pyi is imported on its first use, so that `trapfit --help` does not wait for numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
