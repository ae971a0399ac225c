import pytest
from clusters import local_cluster
from distributed import Client
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_cluster():
    with local_cluster() as cluster:
        yield cluster


@pytest.fixture
def client(shared_cluster):
    """The default client, on two worker processes that tests share and must not harm."""
    with Client(shared_cluster) as client:
        yield client


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    return request.getfixturevalue("client") if request.param == "cluster" else None


@pytest.fixture
def unmerged(monkeypatch):
    """Keep even tiny chunks as blocks of their own."""
    monkeypatch.setattr("dfwlearn.engine.layout._SMALL_BLOCK_BYTES", 0)
