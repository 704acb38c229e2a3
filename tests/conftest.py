import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of outside data: authors/, nile/, plaza/ and pendulum/."""
    folder = os.environ.get("SCOREFILTER_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder).resolve()
    if os.environ.get("CI"):
        pytest.fail("SCOREFILTER_DATA must name the folder of outside data in CI")
    pytest.skip("set SCOREFILTER_DATA to the folder of outside data")
