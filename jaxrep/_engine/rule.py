"""One step, from the pair to the stored rows. Every simulation plays this and no other rule.

Read `play_step` first. It only reads opinions, and returns what must be written.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from .._base.bits import place_in_word, spread, take
from .._model.model import judges_recipient
from .._step.mechanism import Mechanism, name_of
from .._step.row import (
    Row,
    RowLike,
    as_row,
    check_exist,
    check_indices,
    mark_in_bounds,
    row_of,
    where,
    words_of,
)
from .._step.views import Change, Record, Scene, Step
from .draws import ActDraws, Draws, deliver
from .hooks import call_hook, checked_counts, checked_numbers, checked_record, checked_row
from .setting import Image, Setting, entry_for, plan_table, slipped


class Overrides(NamedTuple):
    """What a user's own loop puts in place of the model's choices. None leaves one as it is."""

    # Bit 0 replaces a no, and bit 1 a yes.
    intends: UInt32[Array, ""] | None = None
    helped: UInt32[Array, ""] | None = None
    observers: UInt32[Array, " words"] | None = None
    approves: UInt32[Array, " words"] | None = None
    # The opinions by which the donor acts and the observers judge.
    as_of: Image | None = None


_NO_OVERRIDES = Overrides()


class Details(NamedTuple):
    """How a step came to its outcome. Verdicts are on the first act, and before `e2`."""

    likes: Row
    intends: Row
    observing: Row | None
    by_norm: Row
    approves: Row


class Outcome(NamedTuple):
    helped: UInt32[Array, ""]
    changes: tuple[Change, ...]
    # Whether the individuals that hooks computed exist, or None if they computed none.
    all_exist: Array | None
    # For each of the mechanisms' counts, by its full name, for how many observers it is true.
    counted: dict[str, Array]
    details: Details


def rows_about(image: Image, target: Array) -> Image:
    """The opinions of one individual, then each row of memory."""
    return tuple(take(plane, target) for plane in image)


def play_step(
    setting: Setting,
    draws: Draws,
    about_donor: Image,
    about_recipient: Image,
    image: Image,
    overrides: Overrides = _NO_OVERRIDES,
) -> Outcome:
    """Play one step's `draws`. Only mechanisms that look beyond the two parties read `image`."""
    with check_indices() as checks:
        donor, recipient, *_ = draws.meeting
        of_donor, of_recipient = about_donor[0], about_recipient[0]
        if overrides.as_of is not None:
            image = overrides.as_of
            of_donor, of_recipient = take(image[0], donor), take(image[0], recipient)

        # 1. The donor acts on its own opinions.
        hooks = _acted(setting, draws, of_donor, of_recipient, image, overrides)

        # 2. Some observe.
        observing = hooks.observers()

        # 3. Each observer sees the act, takes a view of the recipient, and judges.
        judged = _pooled(hooks, draws)

        # 4. The verdict is stored.
        of_donor_now = _stored(hooks, judged.verdict, about_donor, observing)
        changes = [Change(donor, None, of_donor_now)]

        # 5. The recipient is judged too, by the new or the old opinions of the donor.
        if judges_recipient(setting.model):
            same = donor == recipient
            both = zip(of_donor_now, about_recipient, strict=True)
            old = tuple(jnp.where(same, *x) for x in both)
            by = of_donor if setting.model.judge_recipient_by == "old" else of_donor_now[0]
            # The present opinion of the recipient, so that a verdict to keep it undoes no other.
            verdict = _judge_recipient(setting, draws, judged.seen, old[0], by)
            changes.append(Change(recipient, None, _stored(hooks, verdict, old, observing)))

        helped = hooks.decided["helped"].words[0, 0] & 1
        likes, intends = hooks.facts.donor_likes, hooks.decided["intends"]
        details = Details(likes, intends, observing, judged.by_norm, judged.approves)
        counted = hooks.counted()
    return Outcome(helped, tuple(changes), checks.all_exist, counted, details)


def play_encounter(setting: Setting, draws: Draws, has_donor: Array, image: Image) -> Scene:
    """The first three parts of a step, for an event."""
    donor, recipient, *_ = draws.meeting
    parties = take(image[0], donor), take(image[0], recipient)
    acted = _acted(setting, draws, *parties, image, _NO_OVERRIDES)

    def verdict(of_donor: RowLike | None, of_recipient: RowLike | None) -> Row:
        if of_recipient is not None and setting.overriding("own_recipients"):
            raise ValueError(
                "of_recipient has no meaning where each observer has its own recipient"
            )
        given = {"of_donor": of_donor, "of_recipient": of_recipient}
        hooks = acted.shown(**{k: as_row(x, setting.n) for k, x in given.items() if x is not None})
        observing, shared = hooks.observers(), hooks.chain("share", _pooled(hooks, draws).verdict)
        observing = has_donor if observing is None else observing & has_donor
        return where(observing, shared, hooks.facts.of_donor)

    return Scene(donor, recipient, acted.decided["helped"], verdict)


class _Facts(NamedTuple):
    """The attributes of `Step` that are the same for every mechanism."""

    donor: Array
    recipient: Array
    of_donor: Row
    of_recipient: Row
    donor_likes: Row
    same_tag: Row
    donor_likes_self: Row


@dataclasses.dataclass(frozen=True)
class _Hooks:
    """Calls the mechanisms' hooks for one act, and checks what they return."""

    setting: Setting
    image: Image
    facts: _Facts
    act: ActDraws
    decided: dict[str, Row]
    overrides: Overrides

    def shown(self, **facts: Row) -> "_Hooks":
        return dataclasses.replace(self, facts=self.facts._replace(**facts))

    def knowing(self, **decided: Row) -> "_Hooks":
        return dataclasses.replace(self, decided=self.decided | decided)

    def view(self, mechanism: Mechanism) -> Step:
        n, supplied = self.setting.n, self.act.supplies[name_of(type(mechanism))]
        return Step(
            **vars(self.setting.population),
            **self.facts._asdict(),
            drawn=deliver(self.setting, mechanism, mechanism.needs(), supplied),
            _decided=self.decided,
            _read=lambda target: tuple(row_of(x, n) for x in rows_about(self.image, target)),
            _own=self.setting.own_rows(mechanism),
        )

    def call(self, mechanism: Mechanism, hook: str, *arguments: object) -> object:
        return call_hook(mechanism, hook, self.view(mechanism), *arguments)

    def row(self, mechanism: Mechanism, hook: str, *arguments: Row | Sequence[Row]) -> Row:
        return checked_row(mechanism, hook, self.call(mechanism, hook, *arguments), self.setting.n)

    def chain(self, hook: str, row: Row, part: slice = slice(None)) -> Row:
        """Pass a row through each mechanism that overrides a hook."""
        for mechanism in self.setting.overriding(hook)[part]:
            row = self.row(mechanism, hook, row)
        return row

    def around_override(self, hook: str) -> tuple[slice, slice]:
        """The parts of a chain before and after the user's choice, which replaces every norm."""
        mechanisms = enumerate(self.setting.overriding(hook), 1)
        end = max((place for place, each in mechanisms if each.chooses_norm), default=0)
        return slice(end), slice(end, None)

    def observers(self) -> Row | None:
        """None if everyone observes."""
        if self.overrides.observers is not None:
            return row_of(self.overrides.observers, self.setting.n)
        rows = [self.row(each, "observers") for each in self.setting.overriding("observers")]
        for row in rows[1:]:
            rows[0] &= row
        return rows[0] if rows else None

    def counted(self) -> dict[str, Array]:
        found = {}
        for mechanism in self.setting.overriding("count"):
            found |= checked_counts(mechanism, self.call(mechanism, "count"), self.setting.n)
        return found


def _plan(setting: Setting, draws: Draws) -> Array:
    """The donor's action in each of the four cases, as the bits of one number."""
    if setting.plans is None:
        assert draws.plan is not None
        return draws.plan
    return take(setting.plans, draws.meeting.donors_group)


def _acted(
    setting: Setting,
    draws: Draws,
    donor_words: Array,
    recipient_words: Array,
    image: Image,
    overrides: Overrides,
) -> _Hooks:
    n, (donor, recipient, *_), tags = setting.n, draws.meeting, setting.model.tags
    mark_in_bounds(donor, recipient)
    of_donor, of_recipient = row_of(donor_words, n), row_of(recipient_words, n)
    same_tag = as_row(tags is None or take(tags, donor) == take(tags, recipient), n)
    likes, likes_self = (as_row(row[donor], n) for row in (of_recipient, of_donor))
    facts = _Facts(donor, recipient, of_donor, of_recipient, likes, same_tag, likes_self)

    def by_norm(likes: Row) -> Row:
        case = likes.words & 2
        if setting.model.norm.order == 3:
            case += of_donor[donor].astype(jnp.uint32)
        return Row(spread((_plan(setting, draws) >> case) & 1), n)

    hooks = _Hooks(setting, image, facts, draws.acts[0], {}, overrides)
    return _decided(hooks, by_norm, as_row(draws.meeting.slip == 1, n), is_one_act=True)


def _decided(hooks: _Hooks, by_norm: Callable[[Row], Row], slips: Row, is_one_act: bool) -> _Hooks:
    """From the donor's opinion to its act. Of one act, the donor's own entry in a row counts."""
    setting, given = hooks.setting, hooks.overrides

    def replaced(row: Row, table: Array | None) -> Row:
        return row if table is None else Row(spread((table >> (row.words & 1)) & 1), row.n)

    def chain(hooks: _Hooks, hook: str, row: Row, part: slice = slice(None)) -> Row:
        row = hooks.chain(hook, row, part)
        is_changed = is_one_act and setting.overriding(hook)[part]
        return as_row(row[hooks.facts.donor], setting.n) if is_changed else row

    hooks = hooks.shown(donor_likes=chain(hooks, "regard", hooks.facts.donor_likes))
    intends, after = by_norm(hooks.facts.donor_likes), slice(None)
    if given.intends is not None:
        before, after = hooks.around_override("intend")
        intends = replaced(chain(hooks, "intend", intends, before), given.intends)
    intends = chain(hooks, "intend", intends, after)
    helped = replaced(slipped(setting.model, intends, slips), given.helped)
    hooks = hooks.knowing(intends=intends, helped=helped)
    return hooks.knowing(helped=chain(hooks, "act", hooks.decided["helped"]))


def _own_act(hooks: _Hooks, draws: Draws) -> _Hooks:
    """Replace the step's act by one for each observer, if a mechanism gives them recipients."""
    setting, n, donor = hooks.setting, hooks.setting.n, hooks.facts.donor
    if not (owners := setting.overriding("own_recipients")):
        return hooks
    recipients = hooks.call(owners[0], "own_recipients")
    recipients = checked_numbers(owners[0], "own_recipients", recipients, n)
    check_exist(recipients, n)
    of_recipient, likes = _opinions_of_each(hooks.image[0], recipients, donor)
    hooks = dataclasses.replace(
        hooks.shown(of_recipient=of_recipient, donor_likes=likes), decided={}
    )
    if (tags := setting.model.tags) is not None:
        hooks = hooks.shown(same_tag=Row.of(tags[recipients] == take(tags, donor)))

    def by_norm(likes: Row) -> Row:
        table = hooks.act.intentions
        table = plan_table(_plan(setting, draws)) if table is None else table
        return entry_for(table, (likes, as_row(hooks.facts.of_donor[donor], n)))

    assert hooks.act.slips is not None
    return _decided(hooks, by_norm, row_of(hooks.act.slips, n), is_one_act=False)


def _opinions_of_each(opinions: Array, targets: Array, donor: Array) -> tuple[Row, Row]:
    """Observer `i`'s opinion of `targets[i]`, and the donor's opinion of that same individual."""
    n, words = opinions.shape
    first_words = jnp.pad(targets, (0, -n % 32)).reshape(words, 32) * words
    places = np.arange(32, dtype=np.uint32)

    def gathered(word: Array | np.ndarray, place: Array | np.ndarray) -> Row:
        held = opinions.ravel().at[first_words + word].get(mode="promise_in_bounds")
        return row_of((((held >> place) & 1) << places).sum(axis=1, dtype=jnp.uint32), n)

    own = gathered(np.arange(words, dtype=np.int32)[:, None], places)
    return own, gathered(donor >> 5, place_in_word(donor))


class _Judged(NamedTuple):
    seen: Row
    by_norm: Row
    # After the hook of that name, and then after `e2` and all other hooks.
    approves: Row
    verdict: Row


def _judge(hooks: _Hooks) -> _Judged:
    facts, table = hooks.facts, hooks.setting.verdicts
    table = hooks.act.verdicts if table is None else table
    assert table is not None
    seen = hooks.chain("see", hooks.decided["helped"])
    hooks = hooks.knowing(seen=seen)
    believed = hooks.chain("believe", facts.of_recipient)
    hooks = hooks.knowing(believed=believed)
    (before, after), given = hooks.around_override("approve"), hooks.overrides.approves
    by_norm = hooks.chain("approve", entry_for(table, (seen, believed, facts.of_donor)), before)
    approves = hooks.chain("approve", by_norm if given is None else row_of(given, seen.n), after)
    verdict = hooks.chain("judge", approves ^ row_of(hooks.act.errors, seen.n))
    return _Judged(seen, by_norm, approves, verdict)


def _pooled(hooks: _Hooks, draws: Draws) -> _Judged:
    """How the first act was judged, but with the verdict on all of them."""
    judged = [_judge(_own_act(dataclasses.replace(hooks, act=act), draws)) for act in draws.acts]
    for mechanism in hooks.setting.overriding("pool"):
        verdicts = [each.verdict for each in judged]
        return judged[0]._replace(verdict=hooks.row(mechanism, "pool", verdicts))
    return judged[0]


def _judge_recipient(
    setting: Setting, draws: Draws, seen: Row, of_recipient: Array, of_donor: Array
) -> Row:
    n, table = setting.n, setting.recipient_verdicts
    table = draws.recipient_verdicts if table is None else table
    verdict = row_of(of_recipient, n)
    if table is not None:
        verdict = entry_for(table, (seen, verdict, row_of(of_donor, n)))
    errors = draws.recipient_errors
    return verdict if errors is None else verdict ^ row_of(errors, n)


def _stored(hooks: _Hooks, verdict: Row, old_words: Image, observing: Row | None) -> Image:
    """The new rows about the one judged."""
    setting, n = hooks.setting, hooks.setting.n
    old = [row_of(words, n) for words in old_words]
    new = [hooks.chain("share", verdict), *old[1:]]
    for mechanism in setting.overriding("store"):
        own = setting.own_rows(mechanism)
        record = hooks.call(mechanism, "store", new[0], Record(old[0], tuple(old[own])))
        new[0], *new[own] = checked_record(mechanism, record, n)
    if observing is not None:
        new = [where(observing, *both) for both in zip(new, old, strict=True)]
    return tuple(map(words_of, new))
