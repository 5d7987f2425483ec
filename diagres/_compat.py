"""Keep every released name working, for imports and for pickles, after its code has moved."""

import sys
from types import ModuleType

from diagres._released import Contents, fitting, forecasting, reader
from diagres.layers import reservoir_layer, reservoir_rnn

MOVED_MODULES: dict[str, Contents] = {
    "diagres.models.layer": reservoir_layer,
    "diagres.models.rnn": reservoir_rnn,
    **fitting.MODULES,
    **forecasting.MODULES,
    **reader.MODULES,
}


def install() -> None:
    """Put the old names back. Nothing in diagres uses them."""
    for part in (fitting, forecasting, reader):
        for owner, attributes in part.ATTRIBUTES.items():
            for name, value in attributes.items():
                setattr(owner, name, value)
    for old_path, contents in MOVED_MODULES.items():
        module = _as_module(old_path, contents)
        package, _, name = old_path.rpartition(".")
        sys.modules[old_path] = module
        setattr(sys.modules[package], name, module)


def _as_module(path: str, contents: Contents) -> ModuleType:
    if isinstance(contents, ModuleType):
        return contents
    module = ModuleType(path)
    vars(module).update(contents)
    return module
