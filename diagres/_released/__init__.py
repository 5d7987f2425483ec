"""Released names that the library itself no longer uses, a file for each of its parts.

Each file gives ``MODULES``, what every old module path now holds, and ``ATTRIBUTES``, the old names
to put back on classes and modules that still exist. `diagres._compat` installs them.
"""

from types import ModuleType

Contents = ModuleType | dict[str, object]  # a module that moved whole, or its members by name
