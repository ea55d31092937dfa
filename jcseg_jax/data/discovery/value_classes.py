"""Proposes classes and void for the values or colours that masks hold."""

from collections import Counter

from jcseg_jax.config.data import Code
from jcseg_jax.data.classes import BACKGROUND, background_of, class_key, means_blank
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.discovery.mask_values import Census
from jcseg_jax.data.discovery.proposal import Proposal
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.errors import abridged

BLACK, WHITE, _VOC_VOID = (0, 0, 0), (255, 255, 255), (224, 224, 192)
_GAPS = 0.02  # below this share of all pixels, black is more likely unpainted than a class
_GROUND = 0.25  # above this share, a 0 that no file names is more likely the background


def unknown_codes(census: Census, legend: Legend) -> list[Code]:
    codes = list(census.pixels)
    return [code for code, of in zip(codes, legend.lookup(codes), strict=True) if of is None]


def complete_legend(census: Census, legend: Legend, file: str, bare: Code | None) -> Proposal:
    """For classes that a file names, though perhaps not all that the masks hold.

    `bare` is what lies between the strokes, if the masks are strokes.
    """
    names, unknown = legend.classes, set(unknown_codes(census, legend))
    proposal = Proposal({"classes": file}, [f"The classes' names are taken from {file}."])
    zero = BLACK if BLACK in census.pixels else 0
    in_order = legend.meanings == {index: index for index in range(len(names))}
    lacks_ground = background_of(names) == VOID
    values: dict[str, list[Code]] = {name: [] for name in names}
    if bare is not None and bare not in unknown:
        (of,) = legend.lookup([bare])
        name = "" if of is None or of == VOID else names[of]
        if name and means_blank(name) and class_key(name) != BACKGROUND:
            del values[name]
            proposal.data["classes"] = _with_codes(values, legend)
        elif in_order and (lacks_ground or len(names) in unknown):
            proposal.data["classes"] = {name: [value] for value, name in enumerate(names, 1)}
        elif name:
            proposal.guesses.append(
                f"The masks look like sparse strokes, but {file} calls {bare} '{name}'. If it "
                "means 'unlabelled', add it to data.void."
            )
            bare = None
    elif in_order and lacks_ground and (len(names) in unknown or len(names) == 1):
        values = {name: [value] for value, name in enumerate([BACKGROUND, *names])}
        if len(names) == 1 and 1 not in census.pixels:
            values[names[0]] = [255]
            unknown.discard(255)
        proposal.data["classes"] = values
        proposal.guesses.append(f"{file} is one name short, so 0 is taken for the background.")
    elif in_order and lacks_ground and zero in census.pixels:
        proposal.guesses.append(
            f"Mask value 0 is taken for '{names[0]}', the first name in {file}. If it is not, give "
            "each class's value in data.classes."
        )
    elif bare is None and lacks_ground and zero in unknown and _share(zero, census) > _GROUND:
        proposal.data["classes"] = {BACKGROUND: [zero]} | _with_codes(values, legend)
        proposal.guesses.append(
            f"{file} has no name for {zero}, which is taken for the background. If it means "
            "'unlabelled', move it to data.void."
        )
        unknown.discard(zero)
    void: list[Code] = [code for code in (0, 255, BLACK, WHITE) if code in unknown and code != bare]
    if void:
        proposal.guesses.append(f"Taken for void, as no class has it: {abridged(void)}.")
    if isinstance(proposal.data["classes"], dict):
        void += [code for code, of in legend.meanings.items() if of == VOID and code != bare]
    return _with_void(proposal, void, bare)


def propose_classes(census: Census, bare: Code | None) -> Proposal:
    proposal, void = Proposal(), []
    codes = sorted(code for code in census.pixels if code != bare)
    if codes == [0, 1, 255] and not any({1, 255} <= own for own in census.per_mask):
        classes: dict[str, list[Code]] = {BACKGROUND: [0], "foreground": [1, 255]}
    else:
        marks = (code for code in (255, 65535, BLACK, _VOC_VOID) if code in census.pixels)
        if void := [c for c in marks if c != bare and codes[2:] and _looks_void(c, census.pixels)]:
            proposal.guesses.append(f"Taken for void, and not for a class: {abridged(void)}.")
        codes = [code for code in codes if code not in void]
        classes = {_placeholder(code): [code] for code in codes}
        if len(codes) == 2 and codes[0] in (0, BLACK):
            classes = {BACKGROUND: codes[:1], "foreground": codes[1:]}
    proposal.data["classes"], proposal.seen = classes, list(classes)
    proposal.guesses.append(
        "No file names the classes, so their names are made up. Rename them, and move any value "
        "that means 'unlabelled' to data.void."
    )
    return _with_void(proposal, void, bare)


def _with_void(proposal: Proposal, void: list[Code], bare: Code | None) -> Proposal:
    if bare is not None:
        void = [bare, *void]
        proposal.guesses.append(
            f"The masks are taken for sparse strokes, so {bare} is void. If they show thin objects "
            f"on a background, move {bare} from data.void to a class of its own."
        )
    proposal.data |= {"void": void} if void else {}
    return proposal


def _with_codes(values: dict[str, list[Code]], legend: Legend) -> dict[str, list[Code]]:
    for code, of in legend.meanings.items():
        # Beside colours, a legend's values are only the order of the file's lines.
        if of != VOID and isinstance(code, tuple) == legend.by_colour:
            values.get(legend.classes[of], []).append(code)
    return values


def _share(code: Code, census: Census) -> float:
    return census.pixels[code] / census.pixels.total()


def _looks_void(code: Code, pixels: Counter[Code]) -> bool:
    if isinstance(code, tuple):
        return code == _VOC_VOID or pixels[code] < _GAPS * pixels.total()
    # After 0, 1 and 2 it is a marker. After 0, 85 and 170 it is the last class.
    below = max((other for other in pixels if isinstance(other, int) and other < code), default=0)
    return below < max(64, 2 * len(pixels))


def _placeholder(code: Code) -> str:
    return (
        f"colour_{bytes(code).hex()}"
        if isinstance(code, tuple) and max(code) < 256
        else f"class_{code}"
    )
