"""Settings for the whole suite."""

import gc


def pytest_collection_finish():
    """Keep Python from searching all the imported modules for garbage again and again, as the command line does."""
    gc.freeze()
    gc.set_threshold(50_000)
