import platform
import sys
from pathlib import Path

import pytest

from varma._kernels import loops

NEEDS = {"portable": set(), "avx2": {"avx2", "fma", "bmi1", "bmi2"}}
NEEDS["avx512"] = NEEDS["avx2"] | {"avx512f"}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has /proc/cpuinfo")
def test_the_instruction_sets_are_those_that_the_system_reports():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    if platform.machine() != "x86_64":  # an emulator shows its host's file
        flags = set()
    assert loops.available == [name for name, needs in NEEDS.items() if needs <= flags]
