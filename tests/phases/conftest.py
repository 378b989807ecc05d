import pytest

pytest.importorskip("opendssdirect")


@pytest.fixture
def master(tmp_path):
    """Writes a feeder's text, and gives its path."""

    def write(text, name="master.dss"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write
