import pytest


@pytest.fixture
def write(tmp_path):
    """Write bytes, or a text in which | ends each line, and return the path."""

    def write_file(content):
        path = tmp_path / "table"
        path.write_bytes(
            content.replace("|", "\n").encode() if isinstance(content, str) else content
        )
        return path

    return write_file
