import pytest

from keras_darnn.forecasting.reading import read_table


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file and read it back as a table."""

    def write_and_read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return write_and_read


@pytest.fixture
def refusal(read):
    """Return the one-line message with which a file is refused."""

    def message(content, **options):
        with pytest.raises(ValueError) as caught:
            read(content, **options)
        assert "\n" not in str(caught.value)
        return str(caught.value)

    return message
