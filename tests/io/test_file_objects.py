"""Saving to a file object, and loading from one."""

import io

import pytest

import varma


class Pipe(io.RawIOBase):
    """It cannot seek, and moves only a few bytes at a time."""

    def __init__(self):
        self.content = bytearray()

    def write(self, chunk):
        self.content += chunk[:100]
        return len(chunk[:100])

    def read(self, size=-1):
        chunk, self.content = self.content[:100], self.content[100:]
        return bytes(chunk)


def test_a_fit_passes_through_memory_a_file_and_a_pipe(fit, nile_fit, tmp_path):
    for one in (fit, nile_fit):
        memory, pipe = io.BytesIO(), Pipe()
        with (tmp_path / "fit").open("wb") as file:
            for target in (memory, pipe, file):
                one.save(target)
                assert not target.closed
        memory.seek(0)
        for source in (memory, pipe, tmp_path / "fit"):
            assert varma.load(source).summary() == one.summary()


def test_an_unfit_file_object_is_told_why(fit, tmp_path):
    memory = io.BytesIO()
    fit.save(memory)
    with pytest.raises(varma.DataError, match=r"seek\(0\)"):
        varma.load(memory)
    with pytest.raises(varma.DataError, match="truncated"):
        varma.load(io.BytesIO(memory.getvalue()[:-30]))
    with pytest.raises(varma.DataError, match="'rb'"):
        varma.load(io.StringIO("text"))
    memory.close()
    (tmp_path / "fit").touch()
    with (tmp_path / "fit").open("rb") as read_only:
        for target in (io.StringIO(), memory, read_only):
            with pytest.raises(varma.DataError, match="'wb'"):
                fit.save(target)
