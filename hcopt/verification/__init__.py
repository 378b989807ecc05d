"""A second opinion on a plan: the rules written once more, and pandapower or OpenDSS in place of hcopt's power flow."""

import lazy_loader

# OpenDSS's process imports a module of this package, and must not wait for pandapower.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
