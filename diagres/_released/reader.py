"""Released names of the file reader's modules."""

from diagres._released import Contents

ATTRIBUTES: dict[object, dict[str, object]] = {}
MODULES: dict[str, Contents] = {}
