import pytest
from hypothesis import settings

import leadline

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def room(tmp_path_factory):
    """A folder with log/ and truth/ of a short simulated run."""
    folder = tmp_path_factory.mktemp("room")
    leadline.simulate("room", folder, seed=3, duration=60)
    return folder
