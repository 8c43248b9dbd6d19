"""Build the compiled modules. The metadata is in pyproject.toml."""

import os
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("RMQ_BOUNDS_CHECKS") == "1"
CORES = os.cpu_count() or 1
PACKAGE = Path("rmq")
# Cython's memoryview code, which is most of a module, is compiled once, into this one.
RUNTIME = "rmq._cython_runtime"


class BuildInParallel(build_ext):
    def build_extensions(self):
        self.translate()
        self.parallel = CORES  # an editable install ignores the option of this name
        for extension in self.extensions:
            extension.extra_compile_args = self.flags(extension)
        super().build_extensions()

    def translate(self):
        """Run Cython only now, and not each time that pip asks for the metadata."""
        from Cython.Build import cythonize

        translated = cythonize(
            self.extensions,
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
        )
        sources = {extension.name: extension.sources for extension in translated}
        for extension in self.extensions:
            extension.sources = sources[extension.name]

    def flags(self, extension):
        """Let the compiler vectorise sqrt and selections, without changing any result."""
        if self.compiler.compiler_type == "msvc":
            return ["/O2", "/std:c11"]
        level = "-O1" if extension.name == RUNTIME else "-O3"  # the runtime has no hot loop
        return [level, "-g0", "-fno-math-errno", "-fno-trapping-math"]


def compiled_module(source):
    primitives = sorted(PACKAGE.glob("_simd/*.c")) if source.stem == "_core" else []
    return Extension(
        ".".join(source.with_suffix("").parts),
        [path.as_posix() for path in [source, *primitives]],
        include_dirs=["rmq"],
        depends=[path.as_posix() for path in PACKAGE.rglob("*.h")],
    )


if __name__ == "__main__":  # Cython's worker processes may import this file
    setup(
        cmdclass={"build_ext": BuildInParallel},
        ext_modules=[
            *map(compiled_module, sorted(PACKAGE.rglob("*.pyx"))),
            Extension(RUNTIME, [RUNTIME.replace(".", "/") + ".c"]),
        ],
    )
