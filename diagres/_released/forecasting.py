"""Released names of the forecaster's modules."""

from diagres._released import Contents

ATTRIBUTES: dict[object, dict[str, object]] = {}
MODULES: dict[str, Contents] = {}
