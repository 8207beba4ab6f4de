"""Everything that results pickled by earlier releases need.

A pickle names each class by the module that held it. `install` makes the old names lead to the
present classes.
"""

import sys
from types import ModuleType

from pycausal.study.sample import Sample

_MOVED: dict[str, type] = {
    "pycausal.study.columns.Sample": Sample,
}


def install() -> None:
    for path, moved in _MOVED.items():
        module, _, name = path.rpartition(".")
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, moved)
