"""The arrays that the engine passes around."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Blocks: TypeAlias = NDArray[np.uint8]
"""One block to a row, contiguous."""

Lbas: TypeAlias = NDArray[np.int64]
"""Block addresses."""

Sums: TypeAlias = NDArray[np.uint64]
"""Block checksums. A checksum is 0 exactly when its block is all zeros."""

Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Bytes: TypeAlias = bytes | bytearray | memoryview

ABSENT = -1
"""In place of a journal offset: the block is not in the journal."""

ZEROED = -2
"""In place of a journal offset: the journal says that the block is all zeros."""
