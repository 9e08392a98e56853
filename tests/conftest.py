import gc


def pytest_collection_modifyitems(items):
    """Few compiler tests need the solver, so one worker goes on while another builds it."""
    items.sort(key=lambda item: item.path.parent.name != "compiler")


def pytest_collection_finish():
    """What has been imported stays, so the garbage collector need not walk it again and again."""
    gc.freeze()
    gc.set_threshold(50_000)
