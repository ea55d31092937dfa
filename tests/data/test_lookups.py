"""The indices of files and classes, against searches that look at every candidate."""

import random
from pathlib import Path, PurePosixPath

import pytest

from jcseg_jax.data.classes import ClassIndex, class_key, find_class
from jcseg_jax.data.files import FileIndex, tidy, without_type
from jcseg_jax.errors import InputError, abridged


def likeliest(names, typed):
    wanted = PurePosixPath(typed)

    def likeness(text):
        name, shared = PurePosixPath(text), 0
        for ours, theirs in zip(name.parent.parts[::-1], wanted.parent.parts[::-1], strict=False):
            if ours.lower() != theirs.lower():
                break
            shared += 1
        return (
            shared,
            name.parent == wanted.parent,
            name.name == wanted.name,
            name.name.lower() == wanted.name.lower(),
            without_type(name.name) == without_type(wanted.name),
        )

    stem = without_type(wanted.name).lower()
    same = [name for name in names if without_type(PurePosixPath(name).name).lower() == stem]
    return [name for name in same if likeness(name) == max(map(likeness, same))]


def test_files_are_found_as_by_a_plain_search():
    draw, outcomes = random.Random(0), set()

    def name():
        folders = draw.choices(["a", "A", "b"], k=draw.randrange(4))
        file = draw.choice("xXy") + draw.choice(["", ".png", ".PNG", ".jpg"])
        return draw.choice(["", "", "/"]) + "/".join([*folders, file])

    for _ in range(100):
        names = [name() for _ in range(draw.randrange(25))]
        index = FileIndex((own, Path(own)) for own in names)
        for typed in [name() for _ in range(20)]:
            expected = [Path(own) for own in likeliest(names, typed)]
            outcomes.add(min(len(expected), 2))
            if len(expected) > 1:
                with pytest.raises(InputError, match=f"any of {abridged(expected)}. Rename"):
                    index.find(typed)
            else:
                assert index.find(typed) == next(iter(expected), None)
    assert outcomes == {0, 1, 2}


def test_classes_are_found_as_by_a_plain_search():
    draw = random.Random(0)
    names = ["leaf", "Leaf", "LEAF", " leaf", "_background_", "Background", "\u00e9", "e\u0301"]
    for _ in range(200):
        classes = draw.choices(names, k=draw.randrange(5))
        for name in names:
            matches = (
                [index for index, known in enumerate(classes) if spell(known) == spell(name)]
                for spell in (tidy, class_key)
            )
            expected = next((found[0] for found in matches if len(found) == 1), None)
            assert find_class(name, classes) == expected


def test_only_the_first_unknown_names_are_compared_with_every_class():
    index, messages = ClassIndex([f"kind{number}" for number in range(100)]), []
    for number in [*range(100), 0]:
        with pytest.raises(InputError, match=f"'kynd{number}' is not in data.classes") as caught:
            index.require(f"kynd{number}")
        messages.append(str(caught.value))
    assert "Did you mean 'kind0'" in messages[0] == messages[-1]
    assert "Did you mean" not in messages[-2]
