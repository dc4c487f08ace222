import textwrap

import pytest


@pytest.fixture
def write(tmp_path):
    """Write a file of indented text into the test's folder."""

    def write(name, text, encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(textwrap.dedent(text).lstrip("\n").encode(encoding))
        return path

    return write


@pytest.fixture
def agency(shared_data):
    return shared_data / "agency-files"
