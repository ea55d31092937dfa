from contextlib import ExitStack

import pytest

from benchmarks.browser import Hand, chromium, painter
from jcseg_jax.training import run
from tests.helpers import BACKBONE, save
from tests.paint.client import IMAGES, QUICK, Client


@pytest.fixture(scope="session")
def backbone(private_hub):
    return run.load_backbone(BACKBONE)


@pytest.fixture(autouse=True)
def shared_backbone(backbone, monkeypatch):
    """Reading its file again would take most of a short test's time."""
    load = run.load_backbone

    def shared(name, weights, **options):
        return backbone if (name, weights) == (BACKBONE, None) else load(name, weights, **options)

    monkeypatch.setattr(run, "load_backbone", shared)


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


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def context(browser):
    errors = []
    with browser.new_context(viewport={"width": 1280, "height": 720}, has_touch=True) as context:
        context.on("weberror", lambda event: errors.append(event.error))
        yield context
    assert not errors


@pytest.fixture
def start(context, folder):
    """Starts the command, and gives a hand on its page."""
    with ExitStack() as stack:

        def started(port=0, *options):
            command = painter(folder, "--port", port, *options, "--set", *QUICK)
            process, address = stack.enter_context(command)
            hand = Hand(context.new_page())
            hand.process, hand.address = process, address
            hand.page.goto(address)
            return hand.look()

        yield started
