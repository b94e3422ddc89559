"""What a layer is: a few pure functions over arrays of blocks."""

from typing import Final, Protocol, runtime_checkable

from blockprot.kernels import Blocks

# The parts of a change that can be kept. They are bits, so that a record's form can name several.
NOTHING: Final = 0
OLD: Final = 1
NEW: Final = 2
COUPLED: Final = 4


@runtime_checkable
class Layer(Protocol):
    """Decides what is kept when a block changes."""

    @property
    def keeps(self) -> int:
        """What ``couple`` returns: OLD, NEW, NOTHING, or COUPLED if the layer is ``Reversible``."""

    @property
    def reads_old(self) -> bool:
        """Whether ``couple`` needs the old content. If not, it is passed None."""

    def couple(self, old: Blocks | None, new: Blocks) -> Blocks:
        """The delta of a change from ``old`` to ``new``."""

    def compose(self, earlier: Blocks, later: Blocks) -> Blocks:
        """The one delta that stands for two in a row."""


@runtime_checkable
class Reversible(Layer, Protocol):
    """A layer whose delta turns either end of a change into the other."""

    def undo(self, delta: Blocks, new: Blocks) -> Blocks: ...

    def redo(self, delta: Blocks, old: Blocks) -> Blocks: ...
