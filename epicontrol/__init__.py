"""Verified optimal control of epidemic models.

Names are imported on first use, so that the command line starts at once. `__init__.pyi` lists them.
"""

import lazy_loader as _lazy_loader

from epicontrol._version import __version__ as __version__

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
