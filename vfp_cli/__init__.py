"""Ensemble data assimilation that keeps nonlinear physical constraints.

`__init__.pyi` lists the Python API. Each name loads on first use, so `vfp --help` stays quick.
"""

import lazy_loader

from vfp_cli import former_modules

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
former_modules.install()
