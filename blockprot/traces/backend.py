"""The C loops, if they were built. ``BLOCKPROT_KERNELS=numpy`` chooses their twins regardless."""

import os

try:
    from blockprot.traces import _native as native
except ImportError:
    IS_NATIVE = False
else:
    IS_NATIVE = os.environ.get("BLOCKPROT_KERNELS") != "numpy"

__all__ = ["IS_NATIVE", "native"]
