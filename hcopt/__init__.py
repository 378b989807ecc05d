"""N-1 PV hosting capacity of radial distribution networks."""

import lazy_loader

from hcopt.version import __version__ as __version__

# The numerical libraries take seconds to import, so each name in `__init__.pyi` is fetched when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
