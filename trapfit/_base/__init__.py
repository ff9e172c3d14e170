"""What every layer shares. It is imported lazily, so that `trapfit --help` need not wait for numpy."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
