"""Put the C that Cython generated for a native meson build through compilers for other systems.

    python .ci/cross.py check BUILD                       macOS on ARM; needs ziglang
    python .ci/cross.py compile BUILD OUT COMPILER...     extension modules for ARM Linux

The sources and their flags come from the build's compile_commands.json.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

# Python's other headers are the same everywhere. These few lines stand in for pyconfig.h.
MACOS = """
SIZEOF_INT=4 SIZEOF_LONG_LONG=8 SIZEOF_SIZE_T=8 SIZEOF_VOID_P=8 ALIGNOF_SIZE_T=8 HAVE_ERRNO_H=1
HAVE_STDDEF_H=1 HAVE_SYS_TYPES_H=1 HAVE_SYS_STAT_H=1 HAVE_WCHAR_H=1 SIZEOF_LONG=8 ALIGNOF_LONG=8
SIZEOF_WCHAR_T=4 HAVE_SSIZE_T=1 HAVE_UNISTD_H=1 HAVE_PTHREAD_H=1 HAVE_SYS_TIME_H=1
"""
ERRORS = ["implicit-function-declaration", "incompatible-pointer-types", "int-conversion"]


class Source(NamedTuple):
    """A generated C file, and the flags that do not depend on the native Python."""

    path: Path
    flags: list[str]


def sources(build: Path) -> list[Source]:
    """The modules of the build for ARM, which are all but those for wider x86 vectors."""
    found = []
    for entry in json.loads((build / "compile_commands.json").read_text()):
        path, words = build / entry["file"], shlex.split(entry["command"])
        if path.suffix != ".c":
            continue
        flags = [word for word in words if word.startswith(("-D", "-O", "-f", "-m", "-std"))]
        flags += [f"-I{build / word[2:]}" for word in words if word.endswith("_kernels")]
        if not any(flag.startswith("-mavx") for flag in flags):
            found.append(Source(path, [flag for flag in flags if flag != "-DVARMA_X86_BUILDS"]))
    if not found:
        sys.exit(f"{build} holds no generated C.")
    return found


def run_all(commands: Iterable[list[str]]) -> None:
    """Run the commands, JOBS at a time, and exit if any fails."""
    with ThreadPoolExecutor(int(os.environ.get("JOBS") or os.cpu_count() or 1)) as pool:
        failures = sum(status != 0 for status in pool.map(subprocess.call, commands))
    if failures:
        sys.exit(f"{failures} files did not compile.")


def check(build: Path) -> None:
    """Parse and type-check each file against the headers of macOS's C library."""
    import ziglang

    # Zig's clang is called directly, since `zig cc` insists on writing an object file.
    home = Path(ziglang.__file__).parent
    compiler = [str(home / "zig"), "clang", "--target=arm64-apple-macos11", "-fsyntax-only"]
    compiler += ["-nostdinc", f"-isystem{home}/lib/include"]
    compiler += [f"-isystem{home}/lib/libc/include/any-darwin-any"]
    compiler += [f"-Werror={name}" for name in ERRORS]
    with tempfile.TemporaryDirectory() as scratch:
        headers = Path(shutil.copytree(sysconfig.get_path("include"), f"{scratch}/python"))
        lines = [f"#define {one.replace('=', ' ')}\n" for one in MACOS.split()]
        (headers / "pyconfig.h").write_text("".join(lines))
        files = sources(build)
        run_all([*compiler, f"-I{headers}", *flags, str(path)] for path, flags in files)
    print(f"macOS on ARM: {len(files)} files checked")


def compile_modules(build: Path, out: Path, compiler: list[str]) -> None:
    """Write an extension module into `out` for each file."""
    run_all(
        [*compiler, *flags, "-shared", str(path), "-lm", f"-o{out / path.name.split('.')[0]}.so"]
        for path, flags in sources(build)
    )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["check", build]:
            check(Path(build))
        case ["compile", build, out, *compiler] if compiler:
            compile_modules(Path(build), Path(out), compiler)
        case _:
            sys.exit(__doc__)
