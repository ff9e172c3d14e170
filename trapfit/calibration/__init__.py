"""What noise does to the fits, as the null fits show it: the scale of the errors, and false alarms."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
