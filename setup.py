"""Build the Cython kernels. PYCAUSAL_BOUNDSCHECK=1 checks every memoryview index."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("PYCAUSAL_BOUNDSCHECK") == "1"
FOLDER = Path("pycausal/_ext")
# Nothing reads errno, and a square root that need not set it can be taken in vectors.
FLAGS = ["-O3", "-g0", "-fno-math-errno"]

extensions = [
    Extension(
        f"pycausal._ext.{source.stem}",
        [source.as_posix()],
        include_dirs=[FOLDER.as_posix()],
        depends=[header.as_posix() for header in sorted(FOLDER.glob("*.h"))],
        extra_compile_args=["/O2"] if sys.platform == "win32" else FLAGS,
    )
    for source in sorted(FOLDER.glob("*.pyx"))
]
directives = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
}
setup(ext_modules=cythonize(extensions, compiler_directives=directives, force=True))
