import pytest


@pytest.fixture(params=[False, True], ids=["host", "inline"])
def inline(request):
    return request.param
