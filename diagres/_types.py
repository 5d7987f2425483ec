"""Names for the kinds of arguments that many functions take."""

from collections.abc import Sequence
from typing import TypeAlias

from numpy.typing import ArrayLike
from torch import Tensor

Array: TypeAlias = Tensor | ArrayLike  # also a data frame, or nested lists of numbers
Data: TypeAlias = Array | Sequence[Array]  # one sequence, a batch, or a list of sequences
Settings: TypeAlias = dict[str, object]  # constructor arguments, by name
