import threading

from jcseg_jax.runtime import progress


def test_a_slow_first_item_is_explained_and_not_timed(monkeypatch):
    said, timed = threading.Event(), []

    def bar(rest, **_):
        timed.extend(rest)
        return timed

    def items():
        yield said.wait(30)
        yield "second"

    bar.write = lambda message, _: "compiled" in message and said.set()
    monkeypatch.setattr(progress, "tqdm", bar)
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    assert list(progress.track(items(), "maps", 2)) == [True, "second"]
    assert timed == ["second"]
