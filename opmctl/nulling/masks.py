"""For the path from a block's arrival to the coil write.

There, `take` and `dot` are avoided too: they let go of the interpreter, however small the array.
"""

from opmctl.aliases import Mask


def every(mask: Mask) -> bool:
    """As `mask.all()`, which on a small array with cold caches takes several times as long."""
    return 0 not in mask.tobytes()
