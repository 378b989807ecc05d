"""N-1 PV hosting capacity of radial distribution networks."""

import lazy_loader

__version__ = "0.1.0"

# The numerical libraries take seconds to import, so each name in `__init__.pyi` is fetched when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
