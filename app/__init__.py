"""Battery equivalent circuit models as block diagrams: simulate, identify, estimate, design.

The public names are listed in __init__.pyi, and in that of `ecmblocks.blocks`. Each is imported on first use.
Everything else is private, and may change.
"""

import lazy_loader

from ecmblocks.blocks.version import VERSION

__version__ = VERSION
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
