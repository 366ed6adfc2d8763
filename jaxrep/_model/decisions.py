"""`Decisions`: a log of who helped whom, checked row by row."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np

from .._base.printing import as_call
from .._base.types import ArrayLike
from .._device.programs import is_traced

if TYPE_CHECKING:
    import pandas as pd

Label: TypeAlias = int | str
NEEDED = ("donor", "recipient", "helped")
ROLES = ("session", "treatment", "round", *NEEDED)

_MISSING = {"", "nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "."}
_HELPS, _REFUSALS = {"1", "yes", "true", "c"}, {"0", "no", "false", "d"}
# Spreadsheets and pandas write 3 as 3.0, or as 3,0. But 3,000 may be three thousand.
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]000")
_WHOLE = re.compile(rf"(?!{_THOUSANDS.pattern}$)([+-]?\d{{1,18}})(?:[.,]0+)?")
# As `numpy.savetxt` writes numbers. A code such as 12e4 is text.
_SCIENTIFIC = re.compile(r"-?\d\.\d+[eE][+-]\d\d")
_NUMBERED = re.compile(r"(\D*?)((?:(?<!\w)-)?\d{1,18})(\D*)")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?")


@jax.tree_util.register_static
class Decisions:
    """A log with one row for each decision to help or not. Its columns are NumPy arrays.

    A label is a whole number or text. Under `jit` a log is a constant.

    Args:
        donor: Who decided.
        recipient: Whom the donor helped or refused. It may be the donor itself.
        helped: 1 or 0, true or false, yes or no, or C or D.
        round: When the decision was made: numbers, times, or labels such as `"round 7"`. Decisions
            of one round all go by the opinions before it, and a donor makes at most one of them.
            `"each"` says that the rows are in order, and that every decision is a round.
        session: The closed group in which it was made. Labels of individuals and rounds count
            within their session. By default there is one session.
        treatment: The experimental condition, of which each session has one.
        means_help: The value of `helped` that means help, if it is none of those above.
        further: Any other columns by name, which are kept for `to_pandas`.

    Attributes:
        individuals: The sorted pairs of session and label. Results have a row for each.
        treatments: The sorted labels of the treatments.
    """

    donor: np.ndarray
    recipient: np.ndarray
    helped: np.ndarray
    round: np.ndarray
    session: np.ndarray | None
    treatment: np.ndarray | None
    individuals: list[tuple[Label | None, Label]]
    treatments: list[Label]

    def __init__(
        self,
        donor: ArrayLike,
        recipient: ArrayLike,
        helped: ArrayLike,
        *,
        round: ArrayLike | str,
        session: ArrayLike | None = None,
        treatment: ArrayLike | None = None,
        means_help: object = None,
        further: Mapping[Hashable, ArrayLike] | None = None,
    ) -> None:
        if round is None or (isinstance(round, str) and round != "each"):
            raise ValueError(f"round must be a column or 'each', got {round!r}")
        given = (session, treatment, None if isinstance(round, str) else round)
        roles = dict(zip(ROLES, (*given, donor, recipient, helped), strict=True))
        table = _Table({name: x for name, x in roles.items() if x is not None}, further or {})
        self.session, self.treatment = (table.labels(name) for name in ("session", "treatment"))
        self.donor, self.recipient = np.split(table.joint_labels("donor", "recipient"), 2)
        self.helped, self._further = table.helped(means_help), table.further
        sessions, session_of = _numbered(self.session, len(self))
        self.round = table.rounds() if "round" in table.columns else _counted_within(session_of)
        for name in ROLES:
            if (column := getattr(self, name)) is not None:
                column.flags.writeable = False

        labels, label_of = _numbered(np.concatenate([self.donor, self.recipient]), 0)
        pairs, parties = _numbered(np.tile(session_of, 2) * len(labels) + label_of, 0)
        self.individuals = [(sessions[x // len(labels)], labels[x % len(labels)]) for x in pairs]
        # By number: the two parties of each decision, and each individual's session and treatment.
        self._donors, self._recipients = np.split(parties, 2)
        self._sessions = np.array(pairs) // len(labels)
        treatments, treatment_of = _numbered(self.treatment, len(self))
        self.treatments = [] if self.treatment is None else treatments
        first_rows = np.unique(session_of, return_index=True)[1]
        self._treatments = treatment_of[first_rows][self._sessions]
        table.refuse(
            treatment_of != self._treatments[self._donors],
            "its session has another treatment in an earlier row; give each closed group a session "
            "label of its own",
        )
        self._check_rounds(table)
        if "round" not in table.columns:
            self._check_order(len(sessions))

    def _check_order(self, sessions: int) -> None:
        """With `round="each"`, a table that was sorted by subject would be another history."""
        by_session = self._donors[np.argsort(self._sessions[self._donors], kind="stable")]
        donors, changes = len(np.unique(by_session)), np.count_nonzero(np.diff(by_session))
        if changes == donors - 1 and donors >= sessions + 3 and len(self) >= 4 * donors:
            raise ValueError(
                "the rows are sorted by donor, but 'each' needs them in the order of time; if they "
                "are, give a column of rounds"
            )

    def _check_rounds(self, table: "_Table") -> None:
        order = np.lexsort((self._recipients, self.round, self._donors))
        rows, earlier = order[1:], order[:-1]
        again = (self._donors[rows] == self._donors[earlier]) & (
            self.round[rows] == self.round[earlier]
        )
        if not again.any():
            return
        first, second = min(np.sort([earlier[again], rows[again]], axis=0).T, key=max)
        cause = (
            f"this decision also stands in row {table.rows[first]}"
            if self._recipients[first] == self._recipients[second]
            else f"its donor also decides in row {table.rows[first]}, in the same round, so it is "
            "unknown which act was judged last"
        )
        advice = "a session column" if self.session is None else "rounds of their own"
        raise ValueError(
            f"row {table.rows[second]}: {cause}; if both are right, they need {advice}"
        )

    @staticmethod
    def from_pandas(
        frame: "pd.DataFrame",
        *,
        columns: Mapping[str, Hashable] | None = None,
        means_help: object = None,
        round: str | None = None,
    ) -> "Decisions":
        """A log from a table with a row for each decision. Errors name a row by its index.

        Args:
            frame: It has the columns `donor`, `recipient`, `helped` and `round`, and may have
                `session` and `treatment`, in any letter case. They may be levels of its index.
                Further columns are kept.
            columns: From those names to the table's own, where they differ.
            means_help: As for `Decisions`.
            round: `"each"` if the rows are in order and every decision is a round.
        """
        if not hasattr(frame, "columns"):
            raise ValueError(f"frame must be a pandas DataFrame, got {type(frame).__name__}")
        if round not in (None, "each"):
            raise ValueError(f"round must be 'each' or None, got {round!r}; columns names a column")
        missing = set(headers_for(columns).values()) - set(map(plain_header, frame.columns))
        if levels := [x for x in frame.index.names if x and plain_header(x) in missing]:
            frame = frame.reset_index(levels)
        places = find_columns(list(frame.columns), columns)
        if round is None and "round" not in places:
            raise ValueError(
                "no column is called round; name it in columns, or if the decisions were made one "
                "by one in the order of the rows, set round to 'each'"
            )
        given = {role: frame.iloc[:, place] for role, place in places.items()}
        further = {}
        for place, name in enumerate(frame.columns):
            if place not in places.values() or (round and place == places.get("round")):
                while name in further or str(name).casefold() in ROLES:
                    name = f"{name} (original)"
                further[name] = frame.iloc[:, place]
        rounds = given.pop("round", None)
        log = Decisions(
            **given,
            round=round or rounds,
            means_help=means_help,
            further=further,  # pyright: ignore[reportArgumentType]
        )
        if round and rounds is not None:
            table = _Table({"round": rounds}, {})
            table.refuse(
                _falls(table.rounds(), log._sessions[log._donors]),
                "it follows a later round of its session, but 'each' needs the rows in order",
            )
        return log

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each decision, in the order in which they were given."""
        import pandas as pd

        own = {name: x for name in ROLES if (x := getattr(self, name)) is not None}
        return pd.DataFrame(own | self._further)

    def __len__(self) -> int:
        return len(self.helped)

    def __repr__(self) -> str:
        sizes = {"decisions": len(self), "individuals": len(self.individuals)}
        sizes["sessions"] = int(self._sessions[-1]) + 1
        return as_call("Decisions", {**sizes, "treatments": self.treatments or None})


def headers_for(columns: Mapping[str, Hashable] | None) -> dict[str, str]:
    """The header of each role, in a form that `plain_header` gives."""
    if not isinstance(columns, Mapping | None) or not set(columns or ()) <= set(ROLES):
        raise ValueError(
            f"columns must map some of {', '.join(ROLES)} to your headers, as in "
            f"{{'helped': 'gave'}}; got {columns!r}"
        )
    named = {role: plain_header(header) for role, header in (columns or {}).items()}
    if len(set(named.values())) < len(named):
        raise ValueError(f"columns gives one header two meanings: {columns!r}")
    return {role: role for role in ROLES if role not in named.values()} | named


def plain_header(header: Hashable) -> str:
    return str(header).strip().casefold()


def find_columns(
    headers: Sequence[Hashable], columns: Mapping[str, Hashable] | None
) -> dict[str, int]:
    """The place of each role that the table has."""
    wanted, plain, places = headers_for(columns), list(map(plain_header, headers)), {}
    for role in ROLES:
        name = wanted.get(role, role)
        count = plain.count(name) if role in wanted else 0
        if count > 1:
            raise ValueError(f"{count} columns are called {name!r}")
        if count:
            places[role] = plain.index(name)
        elif role in NEEDED or role in (columns or {}):
            listed = ", ".join(map(repr, headers[:20]))
            raise ValueError(
                f"no column {name!r} is among {listed}; say in columns which is {role}"
            )
    return places


class _Table:
    """The columns as they were given, and the names by which errors call their rows."""

    def __init__(
        self, columns: Mapping[str, ArrayLike], further: Mapping[Hashable, ArrayLike]
    ) -> None:
        if is_traced([x for x in columns.values() if isinstance(x, jax.Array)]):
            raise ValueError("a log must be concrete, so build it outside jit and vmap")
        if taken := columns.keys() & further.keys():
            raise ValueError(f"further must not have a column called {min(taken)}")
        self.columns = {name: np.array(x) for name, x in columns.items()}
        self.further = {name: np.array(x) for name, x in further.items()}
        shapes = {name: x.shape for name, x in (self.columns | self.further).items()}
        if len(set(shapes.values())) > 1 or len(shape := min(shapes.values())) != 1:
            raise ValueError(f"the columns must be vectors of one length, got shapes {shapes}")
        if not shape[0]:
            raise ValueError("the log holds no decision")
        given = (*columns.values(), *further.values())
        indexes = [list(keys()) for x in given if (keys := getattr(x, "keys", None))]
        if any(index != indexes[0] for index in indexes):
            raise ValueError(
                "the columns are labelled by different indexes, or in different orders"
            )
        is_labelled = bool(indexes) and len(set(indexes[0])) == shape[0]
        self.rows: Sequence[Hashable] = indexes[0] if is_labelled else range(shape[0])

    def refuse(
        self, is_wrong: Iterable[bool | np.bool_], cause: str, *cells: Sequence[str]
    ) -> None:
        """The first wrong row's entries of `cells` take the places of `{}` in the cause."""
        for place in np.flatnonzero(np.fromiter(is_wrong, bool))[:1]:
            shown = (repr(each[place][:30]) for each in cells)
            raise ValueError(f"row {self.rows[place]}: {cause.format(*shown)}")

    def texts(self, name: str) -> list[str]:
        texts = list(map(_text, self.columns[name]))
        # A treatment may well be called "none".
        missing = _MISSING | {"none"} if name in NEEDED[:2] else _MISSING
        self.refuse((x.casefold() in missing for x in texts), f"{name} is missing")
        return texts

    def labels(self, name: str) -> np.ndarray | None:
        return self.joint_labels(name) if name in self.columns else None

    def joint_labels(self, *names: str) -> np.ndarray:
        """The columns end to end: as integers if all labels are whole numbers, or else as text."""
        columns = {name: self.texts(name) for name in names}
        texts = [text for column in columns.values() for text in column]
        numbers = {text: _whole(text) for text in texts}
        for name, column in columns.items() if any(map(str.isdigit, numbers)) else ():
            cause = f"{name} {{}} may hold a decimal mark or a thousands separator; remove it"
            self.refuse((bool(_THOUSANDS.fullmatch(x)) for x in column), cause, column)
        if None in numbers.values():
            return np.array([x if numbers[x] is None else re.split("[.,]", x)[0] for x in texts])
        for name, column in columns.items():
            spellings: dict[int | None, str] = {}
            own = [re.split("[.,]", text)[0] for text in column]
            first = [spellings.setdefault(numbers[x], y) for x, y in zip(column, own, strict=True)]
            cause = f"{name} {{}} may be the same as the earlier {{}}; write them alike, or unlike"
            self.refuse(map(str.__ne__, own, first), cause, own, first)
        return np.array([numbers[text] for text in texts])

    def helped(self, means_help: object) -> np.ndarray:
        texts = self.texts("helped")
        values = list(map(_choice, texts))
        if means_help is None:
            cause = (
                "helped is {}, and not 1 or 0, yes or no, true or false, or C or D; give "
                "means_help if it has two other values, and turn amounts into help or refusal"
            )
            self.refuse((x not in _HELPS | _REFUSALS for x in values), cause, texts)
            return np.array([value in _HELPS for value in values])
        if (helps := _choice(_text(means_help))) not in values:
            found = ", ".join(map(repr, list(dict.fromkeys(texts))[:5]))
            raise ValueError(f"means_help is {means_help!r}, but helped holds only {found}")
        refuses = next((value for value in values if value != helps), helps)
        cause = "helped has a third value, {}; turn amounts into help or refusal yourself"
        self.refuse((value not in (helps, refuses) for value in values), cause, texts)
        return np.array(values) == helps

    def rounds(self) -> np.ndarray:
        """Numbers or times, by which the rounds can be sorted."""
        texts = self.texts("round")
        if self.columns["round"].dtype.kind in "iufMm":
            return self.columns["round"]
        if all(map(_ISO_TIME.fullmatch, texts)):
            import pandas as pd

            return pd.to_datetime(texts, utc=True, format="ISO8601").tz_localize(None).to_numpy()
        if None not in (numbers := list(map(_whole, texts))):
            return np.array(numbers)
        if all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in texts):
            if len({len(text.partition(".")[2]) for text in texts}) > 1:
                cause = "round {} may be a decimal, or a block and a round; use whole numbers"
                self.refuse((bool(re.search(r"\.\d+0$", x)) for x in texts), cause, texts)
            return np.array(texts, float)
        parts = [match and match.groups() for match in map(_NUMBERED.fullmatch, texts)]
        words = [each and each[::2] for each in parts]
        cause = "it is unclear when round {} comes; number the rounds"
        self.refuse((not each or each != words[0] for each in words), cause, texts)
        return np.array([int(each[1]) for each in parts if each])


def _text(cell: object) -> str:
    if isinstance(cell, str) and _SCIENTIFIC.fullmatch(cell):
        cell = float(cell)
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell).strip()


def _whole(text: str) -> int | None:
    return int(match[1]) if (match := _WHOLE.fullmatch(text)) else None


def _choice(text: str) -> str:
    return text.casefold() if (number := _whole(text.removesuffix(".000"))) is None else str(number)


def _numbered(labels: np.ndarray | None, length: int) -> tuple[list, np.ndarray]:
    """The sorted labels, and each entry's place among them. No column stands for one label."""
    if labels is None:
        return [None], np.zeros(length, int)
    distinct, places = np.unique(labels, return_inverse=True)
    return distinct.tolist(), places


def _counted_within(sessions: np.ndarray) -> np.ndarray:
    """For each row, how many rows of its session come before it."""
    order, counts = np.argsort(sessions, kind="stable"), np.empty_like(sessions)
    counts[order] = np.arange(len(order)) - np.searchsorted(sessions[order], sessions[order])
    return counts


def _falls(rounds: np.ndarray, sessions: np.ndarray) -> np.ndarray:
    """Whether each row has an earlier round than the row before it in its session."""
    order, falls = np.argsort(sessions, kind="stable"), np.zeros(len(rounds), bool)
    rows, before = order[1:], order[:-1]
    falls[rows] = (rounds[rows] < rounds[before]) & (sessions[rows] == sessions[before])
    return falls
