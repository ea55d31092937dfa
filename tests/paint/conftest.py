from contextlib import ExitStack

import pytest

from tests.helpers import save
from tests.paint.client import IMAGES, Client


@pytest.fixture
def folder(tmp_path):
    for index, image in enumerate(IMAGES):
        save(tmp_path / "photos" / f"{index}.png", image)
    return tmp_path / "photos"


@pytest.fixture
def opened(folder):
    """Opens a painter, by default on `folder`. The one before is closed."""
    with ExitStack() as stack:

        def start(place=folder, **options):
            stack.close()
            client = Client.on(place, **options)
            stack.callback(client.painter.close)
            return client

        yield start
