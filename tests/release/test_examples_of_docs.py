"""`docs/` holds the examples on each page of release 0.1.0 (ec10fdc), as they stood there."""

from pathlib import Path

import pytest

PAGES = sorted((Path(__file__).parent / "docs").glob("*.md"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_they_still_run(page, run_code_blocks):
    run_code_blocks(page)
