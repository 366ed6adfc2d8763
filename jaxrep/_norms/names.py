"""Norms as text. Nothing here builds a JAX array, so names can be read before JAX starts."""

import itertools
import math
import re
from typing import NamedTuple

import numpy as np

SECOND_ORDER_NORMS = tuple("".join(letters) for letters in itertools.product("GB", repeat=4))
LEADING_EIGHT = tuple(f"L{number}" for number in range(1, 9))
#: The most bytes, in UTF-8, of a name that a user gives.
NAME_BYTES = 64

# Verdicts after C, then after D; and actions. Each runs from good to bad: by the recipient in a
# second-order norm, and by the donor, then the recipient, in the leading eight (Ohtsuki and Iwasa).
_LETTERS = {
    "SJ": ("GBBG", "CD"),
    "SS": ("GGBG", "CD"),
    "SH": ("GBBB", "CD"),
    "SC": ("GGBB", "CD"),
    "ALLG": ("GGGG", "CD"),
    "ALLB": ("BBBB", "CD"),
    "ALLC": ("GGGG", "CC"),
    "ALLD": ("BBBB", "DD"),
    "L1": ("GGGGBGBB", "CDCC"),
    "L2": ("GBGGBGBB", "CDCC"),
    "L3": ("GGGGBGBG", "CDCD"),
    "L4": ("GGGBBGBG", "CDCD"),
    "L5": ("GBGGBGBG", "CDCD"),
    "L6": ("GBGBBGBG", "CDCD"),
    "L7": ("GGGBBGBB", "CDCD"),
    "L8": ("GBGBBGBB", "CDCD"),
}
#: The norms that are known by a name, and not only by a text form that spells out their tables.
KNOWN_NAMES = (*_LETTERS, *SECOND_ORDER_NORMS)
_NAME_OF = {(name, "CD"): name for name in SECOND_ORDER_NORMS} | {
    letters: name for name, letters in _LETTERS.items()
}
_OTHER_SPELLINGS = {
    "STERNJUDGING": "SJ",
    "KANDORI": "SJ",
    "SIMPLESTANDING": "SS",
    "SHUNNING": "SH",
    "SCORING": "SC",
    "IMAGESCORING": "SC",
    "IMAGESCORE": "SC",
    "IS": "SC",
    "CONSISTENTSTANDING": "L2",
    # Sasaki, Okada and Nakai (2017): scoring, but an act toward the bad changes no opinion.
    "STAYING": "L7",
    "ALLGOOD": "ALLG",
    "ALLBAD": "ALLB",
    "ALWAYSCOOPERATE": "ALLC",
    "ALWAYSDEFECT": "ALLD",
}
# Papers use each of these for two norms, so to pick one would silently mislead some readers.
_AMBIGUOUS = {"STANDING": "SS or L1", "JUDGING": "SJ or L8", "ST": "SS or L7"}

_VERDICTS = "(?:[GB]{4}){1,2}"
_SPELLED_OUT = re.compile(f"({_VERDICTS})((?:[CD]{{2}}){{1,2}})?")
_WITH_RECIPIENT = re.compile(f"(.+?)(?:(IS)|R({_VERDICTS}))")
# Verdicts on the recipient: the helped become good and the refused bad; or the opinion stays.
_RECIPIENT_SCORED, _RECIPIENT_KEPT = "GGBB", "GBGB"


class Tables(NamedTuple):
    """A norm's tables on the host. `recipient`, if there is one, has its donor axis."""

    assess: np.ndarray
    act: np.ndarray
    recipient: np.ndarray | None = None


def tables_named(name: str) -> Tables:
    """The tables of a known name or a text form, whatever its case, spaces and hyphens."""
    if not isinstance(name, str):
        raise ValueError(f"a norm's name must be text such as 'SS', got {name!r}")
    text, recipient = re.sub(r"[\s_-]", "", name.upper()), None
    if parts := _WITH_RECIPIENT.fullmatch(text):
        text, recipient = parts[1], _verdict_table(_RECIPIENT_SCORED if parts[2] else parts[3])
        recipient = np.broadcast_to(recipient.reshape(2, 2, -1), (2, 2, 2))
    if text in _AMBIGUOUS:
        raise ValueError(f"papers mean different norms by {name!r}: use {_AMBIGUOUS[text]}")
    text = _OTHER_SPELLINGS.get(text, text)
    if text in _LETTERS:
        verdicts, actions = _LETTERS[text]
    elif parts := _SPELLED_OUT.fullmatch(text):
        verdicts, actions = parts[1], parts[2] or "CD"
    else:
        raise ValueError(
            f"unknown norm {name!r}: use SJ, SS, SH, SC, L1 to L8, ALLC, ALLD, ALLG, ALLB, "
            "four letters G or B for the verdicts on GC, BC, GD, BD, "
            "or verdicts and actions as in GGGGBGBB-CDCC"
        )
    return Tables(_verdict_table(verdicts), _table(actions), recipient)


def name_of(tables: Tables) -> str:
    """The inverse of `tables_named`; "custom" if an entry is neither 0 nor 1."""
    verdicts, actions = _verdict_letters(tables.assess), _letters(tables.act, "CD")
    on_recipient = _RECIPIENT_KEPT
    if tables.recipient is not None:
        if_bad, if_good = tables.recipient[..., 0], tables.recipient[..., 1]
        ignores_donor = np.array_equal(if_bad, if_good)
        on_recipient = _verdict_letters(if_good if ignores_donor else tables.recipient)
    if "?" in verdicts + actions + on_recipient:
        return "custom"
    endings = {_RECIPIENT_KEPT: "", _RECIPIENT_SCORED: "-IS"}
    name = _NAME_OF.get((verdicts, actions), f"{verdicts}-{actions}")
    return name + endings.get(on_recipient, f"-R-{on_recipient}")


def told_apart(names: list[str]) -> list[str]:
    """If several norms are "custom", each of those gets its place too."""
    if names.count("custom") < 2:
        return names
    return [f"{name}{place}" if name == "custom" else name for place, name in enumerate(names)]


def short_name(name: str) -> str:
    """What `Norm.named(name).name` gives."""
    return name_of(tables_named(name))


def _table(letters: str) -> np.ndarray:
    """Read letters into a table indexed by the recipient, then (if there are four) the donor."""
    bits = np.array([letter in "GC" for letter in reversed(letters)])
    return bits if len(letters) == 2 else bits.reshape(2, 2).T


def _verdict_table(letters: str) -> np.ndarray:
    half = len(letters) // 2
    return np.array([_table(letters[half:]), _table(letters[:half])])


def _letters(table: np.ndarray, yes_and_no: str) -> str:
    """The inverse of `_table`, with "?" for an entry that is neither 0 nor 1."""
    letter = {1: yes_and_no[0], 0: yes_and_no[1]}
    return "".join(letter.get(entry, "?") for entry in reversed(table.T.ravel().tolist()))


def _verdict_letters(table: np.ndarray) -> str:
    return _letters(table[1], "GB") + _letters(table[0], "GB")


def encode_name(name: str) -> np.ndarray:
    """A user's name as `NAME_BYTES` bytes, padded with zeros."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise ValueError(f"name must be one line of printable text, got {name!r}")
    content = name.encode()
    if len(content) > NAME_BYTES:
        raise ValueError(f"name must be at most {NAME_BYTES} bytes in UTF-8, got {len(content)}")
    return np.frombuffer(content.ljust(NAME_BYTES, b"\0"), np.uint8)


def decode_name(encoded: np.ndarray) -> str | None:
    """The inverse of `encode_name`. All zeros stand for no name."""
    return encoded.tobytes().rstrip(b"\0").decode(errors="replace") or None


# The deterministic norms of one order, up to swapping the words good and bad.


def distinct_tables(order: int, with_twins: bool = False) -> Tables:
    """One of each two twins: the one with a name, or else the more approving."""
    assess_shape, act_shape = (2,) * order, (2,) * (order - 1)
    verdicts, actions = math.prod(assess_shape), math.prod(act_shape)
    # The binary digits of a norm's number are, from the lowest, its actions and then its verdicts.
    numbers = np.arange(2 ** (actions + verdicts))
    place_values = 2 ** np.arange(actions + verdicts)
    digits = (numbers[:, None] & place_values) > 0
    act = digits[:, :actions].reshape(-1, *act_shape)
    assess = digits[:, actions:].reshape(-1, *assess_shape)

    def numbered(assess: np.ndarray, act: np.ndarray) -> np.ndarray:
        return np.hstack([act.reshape(-1, actions), assess.reshape(-1, verdicts)]) @ place_values

    # The twin reads every opinion the other way round, and gives the opposite verdict.
    twins = numbered(
        ~np.flip(assess, tuple(range(2, assess.ndim))), np.flip(act, tuple(range(1, act.ndim)))
    )
    has_name = np.zeros(len(numbers), bool)
    for known in map(tables_named, KNOWN_NAMES):
        if known.assess.ndim == order:
            has_name[numbered(known.assess, known.act)] = True
        elif known.assess.ndim < order:
            has_name[numbered(known.assess.repeat(2), known.act.repeat(2))] = True

    approvals = digits[:, actions:].sum(axis=1)
    # `lexsort` heeds its last key first. The number settles a tie between equally approving twins.
    preference = np.argsort(np.lexsort((numbers, approvals, has_name)))
    kept = with_twins | (preference >= preference[twins])
    return Tables(assess[kept], act[kept])
