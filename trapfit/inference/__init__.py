"""From a calibrated likelihood to a posterior, an evidence and a verdict, for planets, disks and orbits."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
