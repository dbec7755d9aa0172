import pytest

from tests.deploy.samples import RUN, local_model


@pytest.fixture(scope="session")
def expected(tmp_path_factory):
    """The local run's model, for the awkward experiment on four nodes."""
    return local_model(tmp_path_factory.mktemp("local"), 4)


@pytest.fixture
def run(tmp_path):
    return tmp_path / RUN
