"""Undo takes the last thing that was done, and edits that a browser kept arrive rightly."""

import time

import numpy as np

from tests.helpers import save
from tests.paint.client import DISC, GROUND, IMAGES, MORE_GROUND, brush


def stamped(*edits, **facts):
    """As the page sends them."""
    edits = [{"kind": edit} if isinstance(edit, str) else edit for edit in edits]
    return [edit | {"time": time.time()} | facts for edit in edits]


def test_an_eraser_that_hit_nothing_is_a_step(opened):
    client = opened()
    painted = client.teach()
    np.testing.assert_array_equal(client.edit(0, brush(0, MORE_GROUND), "undo"), painted)


def test_undo_restores_a_deleted_class_in_its_turn_also_after_a_restart(opened):
    client = opened()
    painted = client.teach()
    client.call("change_class", value=2, deleted=True)
    client.edit(0, brush(1, MORE_GROUND))
    client = opened()
    np.testing.assert_array_equal(client.edit(0, "undo"), painted)
    assert [one["name"] for one in client.result["state"]["deleted"]] == ["object"]
    np.testing.assert_array_equal(client.edit(0, "undo"), painted)
    assert "object" in client.result["notices"][0] and "object" in client.classes()
    client.edit(0, "redo")
    assert "object" not in client.classes()
    assert not client.edit(1).any() and client.result["can_undo"]
    client.edit(1, "undo")
    assert "object" in client.classes()


def test_a_polygon_whose_corners_move_leaves_nothing_behind(opened):
    def polygon(name, right, replaces=None):
        points = [(10, 20), (right, 20), (right, 40), (10, 40)]
        return {"kind": "polygon", "value": 1, "points": points, "id": name, "replaces": replaces}

    client = opened()
    client.teach()
    wide = client.edit(0, polygon("a", 90), polygon("b", 60, "a"))
    narrow = client.edit(0, polygon("c", 20, "b"))
    assert (wide[32, 32], wide[32, 80], narrow[32, 32], narrow[32, 15]) == (1, 0, 2, 1)
    np.testing.assert_array_equal(client.edit(0, "undo", polygon("d", 30, "c")), wide)
    assert "cannot be changed" in client.result["refusals"][0]


def test_kept_edits_find_their_image_and_are_applied_once(opened, folder):
    client = opened()
    first = client.edit(1, *stamped(brush(1, GROUND)))
    unanswered = stamped(brush(2, DISC), brush(1, MORE_GROUND), "undo")
    unanswered = [edit | {"id": str(number)} for number, edit in enumerate(unanswered)]
    client.edit(1, *unanswered)
    name, keys = client.call("open")["id"], [client.call("image", image=i)["key"] for i in (1, 2)]
    kept = [edit | {"kept": True} for edit in unanswered + stamped("undo", "clear", "undo")]
    save(folder / "00.png", IMAGES[0] // 2)
    save(folder / "2.png", IMAGES[2] // 2)
    client = opened()
    assert client.call("open")["id"] == name
    assert client.call("locate", keys=keys)["images"] == [2, None]
    np.testing.assert_array_equal(client.edit(2, *kept), first)
    assert not client.result["refusals"] and not client.result["notices"]


def test_kept_edits_never_overwrite_newer_work(opened):
    client = opened()
    old = [brush(2, GROUND), "clear", brush(1, DISC, 15), brush(2, MORE_GROUND), "undo"]
    old = stamped(*old, kept=True)
    newer = client.edit(0, *stamped(brush(1, GROUND), brush(2, DISC)))
    client = opened()
    mask = client.edit(0, *old)
    np.testing.assert_array_equal(mask[newer > 0], newer[newer > 0])
    assert (mask[38, 32], mask[110, 20]) == (1, 0) and "under" in client.result["notices"][0]


def test_a_damaged_history_costs_only_its_steps(opened):
    painted = (client := opened()).teach()
    [path] = client.root.glob(".history/*")
    path.write_bytes(path.read_bytes()[:99])
    client = opened()
    np.testing.assert_array_equal(client.edit(0, *stamped("undo", kept=True)), painted)
    assert "nothing left to undo" in client.result["refusals"][0]
