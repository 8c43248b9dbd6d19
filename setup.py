"""Build the compiled modules. The metadata is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("RMQ_BOUNDS_CHECKS") == "1"
PACKAGE = Path("rmq")


class BuildVectorised(build_ext):
    """Let the compiler vectorise sqrt and selections, without changing any result."""

    def build_extensions(self):
        if self.compiler.compiler_type == "msvc":
            flags = ["/O2", "/std:c11"]
        else:
            flags = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
        for extension in self.extensions:
            extension.extra_compile_args = flags
        super().build_extensions()


def compiled_module(source):
    primitives = sorted(PACKAGE.glob("_simd/*.c")) if source.stem == "_core" else []
    return Extension(
        ".".join(source.with_suffix("").parts),
        [path.as_posix() for path in [source, *primitives]],
        include_dirs=["rmq"],
        depends=[path.as_posix() for path in PACKAGE.rglob("*.h")],
    )


setup(
    cmdclass={"build_ext": BuildVectorised},
    options={"build_ext": {"parallel": os.cpu_count()}},
    ext_modules=cythonize(
        [compiled_module(source) for source in sorted(PACKAGE.rglob("*.pyx"))],
        build_dir="build/checked" if CHECKED else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
)
