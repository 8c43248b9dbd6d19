"""Build the compiled modules. The metadata is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("RMQ_BOUNDS_CHECKS") == "1"
CORES = os.cpu_count() or 1
PACKAGE = Path("rmq")
# Cython's memoryview code, which is most of a module, is compiled once, into this one.
RUNTIME = "rmq._cython_runtime"


class BuildVectorised(build_ext):
    """Let the compiler vectorise sqrt and selections, without changing any result."""

    def build_extensions(self):
        self.parallel = CORES  # an editable install ignores the option of this name
        for extension in self.extensions:
            level = "-O1" if extension.name == RUNTIME else "-O3"  # the runtime has no hot loop
            flags = [level, "-g0", "-fno-math-errno", "-fno-trapping-math"]
            is_msvc = self.compiler.compiler_type == "msvc"
            extension.extra_compile_args = ["/O2", "/std:c11"] if is_msvc else flags
        super().build_extensions()


def compiled_module(source):
    primitives = sorted(PACKAGE.glob("_simd/*.c")) if source.stem == "_core" else []
    return Extension(
        ".".join(source.with_suffix("").parts),
        [path.as_posix() for path in [source, *primitives]],
        include_dirs=["rmq"],
        depends=[path.as_posix() for path in PACKAGE.rglob("*.h")],
    )


if __name__ == "__main__":  # Cython's worker processes may import this file
    runtime = Extension(RUNTIME, [RUNTIME.replace(".", "/") + ".c"])
    setup(
        cmdclass={"build_ext": BuildVectorised},
        ext_modules=cythonize(
            [*map(compiled_module, sorted(PACKAGE.rglob("*.pyx"))), runtime],
            build_dir="build/checked" if CHECKED else "build/cython",
            nthreads=CORES,
            shared_utility_qualified_name=RUNTIME,
            compiler_directives={
                "language_level": 3,
                "boundscheck": CHECKED,
                "initializedcheck": CHECKED,
                "wraparound": False,
                "cdivision": True,
                "auto_pickle": False,
                "binding": False,
            },
        ),
    )
