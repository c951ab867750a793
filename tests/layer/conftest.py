import pytest


@pytest.fixture(params=["cpu", "xla"])
def backend(request):
    return request.param
