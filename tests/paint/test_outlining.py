"""The Object tool's requests, with a stand-in for SAM."""

import threading

import numpy as np
import pytest
import tifffile

from jcseg_jax.backbones.sam.outliner import Outliner
from jcseg_jax.runtime.progress import tell
from tests.paint.client import MASKS, Refused, numbers_of

WHOLE = {"top": 0, "left": 0, "rows": 128, "columns": 128, "step": 1}
ROWS, COLUMNS = np.mgrid[:128, :128]
FIRST = (MASKS[0] == 2) & (ROWS < 48) & (COLUMNS < 48)


def labelled(client, window=WHOLE, channels=(), **clicks):
    """The outline, and the first image's mask with nothing but that."""
    found = client.call("outline", image=0, window=window, channels=channels, clicks=clicks)
    edit = {"kind": "object", "value": 2, "window": found["window"], "runs": found["runs"]}
    return found, client.edit(0, "clear", edit) > 0


def overlap(mask, other):
    return (mask & other).sum() / (mask | other).sum()


def test_clicks_a_box_and_a_size_choose_the_outline(opened, stand_in_outliner):
    client, here, there = opened(), [32.5, 32.5], [90.5, 96.5]
    found, mask = labelled(client, inside=[here])
    assert overlap(mask, FIRST) > 0.95 and found["size"] == pytest.approx(mask.sum(), rel=0.05)
    sizes = labelled(client, inside=[[5, 100]])[0]["sizes"]
    areas = [labelled(client, inside=[[5, 100]], size=size)[1].sum() for size in sizes]
    assert len(sizes) > 1 and areas == pytest.approx(sizes, rel=0.05)
    assert labelled(client, inside=[[5, 100]], usual=sizes[0])[0]["size"] == sizes[0] < sizes[1] / 2
    prompts, outline = [], stand_in_outliner.outline
    stand_in_outliner.outline = lambda view, prompt: prompts.append(prompt) or outline(view, prompt)
    both = labelled(client, inside=[here, there], before={"inside": [here]})[1]
    assert both[32, 32] and both[96, 90]
    assert overlap(prompts[-1].earlier[::2, ::2] > 0, FIRST) > 0.95
    assert not labelled(client, inside=[here, there], outside=[there])[1][96, 90]
    boxed = labelled(client, box=[[50, 10], [30, 200]], inside=[here])[1]
    assert overlap(boxed, FIRST & (COLUMNS >= 30)) > 0.95
    assert stand_in_outliner.encoded == [(128, 128)]
    with pytest.raises(Refused, match="needs a click"):
        labelled(client, outside=[here])


@pytest.mark.parametrize("step", [1, 2])
def test_only_the_view_is_encoded_in_the_chosen_channels(opened, tmp_path, stand_in_outliner, step):
    bands = np.full((700, 900, 5), 1000, np.uint16)
    bands[400:440, 600:660, 4], bands[380:440, 560:660, 0] = 3000, 2000
    (tmp_path / "deep").mkdir()
    tifffile.imwrite(
        tmp_path / "deep" / "a.tif", bands, photometric="minisblack", planarconfig="contig"
    )
    client = opened(tmp_path / "deep")
    window = {"top": 360, "left": 540, "rows": 128 // step, "columns": 256 // step, "step": step}
    for band in (4, 0):
        channels = [{"colour": "#ffffff", "shown": other == band} for other in range(5)]
        mask = labelled(client, window, channels, inside=[[630, 420]])[1]
        assert overlap(mask, bands[..., band] > 1000) > 0.97
    assert stand_in_outliner.encoded == [(128 // step, 256 // step)] * 2


@pytest.mark.parametrize("view", [{"top": 30}, {"left": 30}, {"rows": 36}, {"columns": 36}])
def test_an_object_that_the_view_cuts_is_whole_in_a_wider_one_or_not_counted(
    opened, stand_in_outliner, view
):
    client, view = opened(), WHOLE | {"rows": 64, "columns": 64} | view

    def clicked(window):
        found = client.call("outline", image=0, window=window, clicks={"inside": [[32.5, 32.5]]})
        edit = {"kind": "object", "value": 2, "window": found["window"], "runs": found["runs"]}
        return found["wider"], client.edit(0, edit | {"view": window, "aims": [[32, 32]]}) > 0

    wider, _ = clicked(view)
    assert client.result["objects"] == 0 and "Zoom out" in client.result["notices"][0]
    wider, mask = clicked(wider)
    assert wider is None and overlap(mask, FIRST) > 0.95 and client.result["objects"] == 1
    clicked(view)
    assert overlap(numbers_of(client.root, "0.png") > 0, FIRST) > 0.95
    assert labelled(client, inside=[[5, 100]])[0]["wider"] is None  # The image itself ends there.


def test_two_views_are_kept_and_no_more(opened, stand_in_outliner):
    client = opened()
    for image in (0, 1, 0, 1, 2, 3, 0):
        client.call("encode_view", image=image, window=WHOLE)
    assert len(stand_in_outliner.encoded) == 5


def test_painting_goes_on_and_the_page_hears_of_a_download(opened, stand_in_outliner, monkeypatch):
    client, arrived = opened(), threading.Event()

    def download(weights):
        tell("downloading", 5, 150)
        arrived.wait(60)
        return stand_in_outliner

    monkeypatch.setattr(Outliner, "load", download)
    encoding = client.painter.call("encode_view", {"image": 0, "window": WHOLE})
    assert client.until(lambda state: state["download"])["download"] == {"done": 5, "total": 150}
    assert client.teach().any() and not encoding.done()
    arrived.set()
    assert encoding.result()[0] == {"result": {}} and client.call("state")["download"] is None


def test_without_a_network_a_note_says_what_to_do_until_there_is_one(opened, request):
    client = opened()
    with pytest.raises(Refused, match="refused: Could not download"):
        client.call("encode_view", image=0, window=WHOLE)
    assert "features.weights" in client.call("state")["notes"][0]
    request.getfixturevalue("stand_in_outliner")
    client.call("encode_view", image=0, window=WHOLE)
    assert not client.call("state")["notes"]
