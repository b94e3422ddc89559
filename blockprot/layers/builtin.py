"""The three layers, and a baseline that protects nothing."""

from blockprot.kernels import Blocks, xor
from blockprot.layers.protocol import COUPLED, NEW, NOTHING, OLD


class CopyOnWrite:
    """Keeps each block's oldest content, so it can undo but not redo."""

    keeps = OLD
    reads_old = True

    def couple(self, old: Blocks, new: Blocks) -> Blocks:
        return old

    def compose(self, earlier: Blocks, later: Blocks) -> Blocks:
        return earlier


class Incremental:
    """Keeps each block's newest content, so it can redo but not undo."""

    keeps = NEW
    reads_old = False

    def couple(self, old: Blocks | None, new: Blocks) -> Blocks:
        return new

    def compose(self, earlier: Blocks, later: Blocks) -> Blocks:
        return later


class Cup:
    """Keeps old XOR new, so it can do both in the same space."""

    keeps = COUPLED
    reads_old = True

    def couple(self, old: Blocks, new: Blocks) -> Blocks:
        return xor(old, new)

    def compose(self, earlier: Blocks, later: Blocks) -> Blocks:
        return xor(earlier, later)

    def undo(self, delta: Blocks, new: Blocks) -> Blocks:
        return xor(delta, new)

    def redo(self, delta: Blocks, old: Blocks) -> Blocks:
        return xor(delta, old)


class Unprotected:
    """Keeps no content, only which blocks were written."""

    keeps = NOTHING
    reads_old = False

    def couple(self, old: Blocks | None, new: Blocks) -> Blocks:
        return new[:, :0]

    def compose(self, earlier: Blocks, later: Blocks) -> Blocks:
        return later
