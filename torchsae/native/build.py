"""Builds C source for this processor with the system's compiler, and keeps the result."""

import ctypes
import hashlib
import logging
import os
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path

logger = logging.getLogger("torchsae")

_FLAGS = "-O3 -fno-math-errno -fno-trapping-math -shared -fPIC"
# Tried in order: x86 with glibc 2.35 or later, any GCC, any compiler.
_TUNINGS: tuple[str, ...] = (
    "-fopenmp -march=native -mprefer-vector-width=512 -DVECTOR_MATH -lmvec",
    "-fopenmp -march=native",
    "-fopenmp-simd",
)
if os.name == "nt":
    # MinGW misaligns wide vectors on the stack, and Python would not find its runtime libraries.
    _TUNINGS = ("-fopenmp-simd -static",)


def compiler() -> str:
    return os.environ.get("CC") or ("gcc" if os.name == "nt" else "cc")


def enabled() -> bool:
    return os.environ.get("TORCHSAE_COMPILE") != "0"


def library(*names: str, preamble: str = "") -> ctypes.CDLL | None:
    """Some of this package's C files, end to end, or None if they cannot be built."""
    return _library(names, preamble, compiler())


@cache
def _library(names: tuple[str, ...], preamble: str, compiler: str) -> ctypes.CDLL | None:
    source = preamble + "".join((files("torchsae.native") / name).read_text() for name in names)
    for tuning in _TUNINGS:
        with suppress(OSError, subprocess.CalledProcessError):
            return _built(source, compiler, f"{_FLAGS} {tuning} -lm")
    _warn_once(compiler)
    return None


def _built(source: str, compiler: str, flags: str) -> ctypes.CDLL:
    digest = hashlib.sha256(f"{source}{flags}{_target(compiler, flags)}".encode()).hexdigest()
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "torchsae")  # noqa: PTH111
    kept = folder / f"{digest[:32]}.so"
    with suppress(OSError):
        return ctypes.CDLL(str(kept.resolve()))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        code, built = Path(scratch, "code.c"), Path(scratch, "code.so")
        code.write_text(source)
        command = [*_words(compiler), str(code), "-o", str(built), *flags.split()]
        subprocess.run(command, check=True, capture_output=True)
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            Path(shutil.copy(built, folder / f"{Path(scratch).name}.part")).replace(kept)
        return ctypes.CDLL(str(built))


@cache
def _target(compiler: str, flags: str) -> str:
    """The compiler's version and the processor's features, since a cluster shares its cache."""
    command = [*_words(compiler), *flags.split(), "-dM", "-E", "-x", "c", "-"]
    return subprocess.run(command, input="", check=True, capture_output=True, text=True).stdout


def _words(command: str) -> list[str]:
    """A program's path as it stands, or else a command line, whose backslashes are kept."""
    return [command] if shutil.which(command) else shlex.split(command.replace("\\", "\\\\"))


@cache
def _warn_once(compiler: str) -> None:
    logger.warning(
        "Sampling is several times slower, because the C compiler %r is missing or failed. "
        "Install GCC or Clang (on Windows, MinGW-w64), or name one in the variable CC.",
        compiler,
    )
