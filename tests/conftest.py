import gc


def pytest_collection_finish():
    """numba's compiler makes garbage fast, and each full collection would walk all the libraries that tests import."""
    gc.freeze()
    gc.set_threshold(50_000)
