"""The process in plain NumPy, one unpacked opinion at a time, for many replicates side by side.

It is written from the definitions in the manual, reads only a model's public fields, and shares no
code and no random stream with the simulator.
"""

from types import SimpleNamespace

import jax
import numpy as np
from oracles import FALSE_ALARM
from scipy import stats

import jaxrep
from jaxrep._engine.layout import Execution
from jaxrep._simulation.arguments import RunSpec, as_start
from jaxrep._simulation.simulate import play_run


class PlainLoop:
    """`score[replicate, observer, target]` is good from 0 up."""

    def __init__(self, model, start, replicates, seed=0):
        self.model, self.n, self.random = model, model.n, np.random.default_rng(seed)
        self.each = np.arange(replicates)
        self.has = {type(x).__name__: jax.device_get(x) for x in model.mechanisms}
        counts = [self.n] if model.counts is None else np.asarray(model.counts)
        self.group = np.repeat(np.arange(len(counts)), counts)

        def table(values, *shape):
            return np.asarray(values, float).reshape(len(counts), *shape, -1) * np.ones(2)

        self.assess, self.act = table(model.norm.assess, 2, 2), table(model.norm.act, 2)
        self.on_recipient = None
        if model.norm.recipient is not None:
            self.on_recipient = table(model.norm.recipient, 2, 2)

        self.tags = np.zeros(self.n, int) if model.tags is None else np.asarray(model.tags)
        # `[replicate, observer, tag]`: who thinks well of each tag.
        self.stereotypes = np.ones((replicates, self.n, self.tags.max() + 1), np.int8)

        def by_group(values, *shape):
            return np.broadcast_to(np.asarray(values, float), (len(counts), *shape))

        self.assess_outsiders, self.act_to_outsiders = self.assess, self.act
        if "Parochial" in self.has:
            outsiders = self.has["Parochial"].outsiders
            each = len(outsiders) if outsiders.act.ndim > outsiders.order - 1 else 1
            assess, act = (
                outsiders.assess.reshape(each, 2, 2, -1),
                outsiders.act.reshape(each, 2, -1),
            )
            self.assess_outsiders, self.act_to_outsiders = (
                by_group(assess, 2, 2, 2),
                by_group(act, 2, 2),
            )
        nobody = SimpleNamespace(when=0, verdicts=0, cost=0, fine=0)
        self.punishment = self.has.get("Punishment", nobody)
        self.when = by_group(self.punishment.when, 2, 2)
        self.on_punishment = by_group(self.punishment.verdicts, 2, 2)
        self.by_tag = by_group(self.has["Stereotypes"].chance if "Stereotypes" in self.has else 0)

        self.may_meet = np.ones((self.n, self.n), bool)
        if model.graph is not None:
            self.may_meet[:] = False
            self.may_meet[tuple(np.asarray(model.graph.pairs).T)] = True
        if not model.self_pairing or "Rounds" in self.has:
            np.fill_diagonal(self.may_meet, False)

        good = np.broadcast_to(start, (replicates, self.n, self.n))
        # Those who judge: whose opinions they go by, and whose norm and parameters they have.
        self.eyes, self.judges_group = np.arange(self.n), self.group
        if "Institution" in self.has:
            self.eyes = self.judges_group = np.zeros(int(self.has["Institution"].size), int)
            lead = 2 * good.sum(axis=1) - self.n
            public = np.where(lead == 0, good[:, 0], lead > 0)
            good = np.broadcast_to(public[:, None], good.shape)
        self.score = good.astype(np.int8) - 1
        # The scores that take effect when the unit ends, if verdicts are held back.
        self.held = None
        self.games = np.zeros((replicates, len(counts), len(counts), 2))
        self.tag_games = np.zeros((replicates, *self.stereotypes.shape[-1:] * 2, 2))
        self.counted = {"punishment.acts": 0, "stereotypes.lookups": 0}

    @property
    def image(self):
        return self.score >= 0

    def coins(self, chance, shape):
        return self.random.random(shape, np.float32) < np.asarray(chance)

    def for_judges(self, value):
        value = np.asarray(value)
        return value[self.judges_group] if value.ndim else value

    def chance_of(self, kind, keyword, default):
        value = self.has[kind].chance if kind in self.has else getattr(self.model, keyword, None)
        return self.for_judges(default if value is None else value)

    def opinion(self, observer, target):
        """0 or 1, for index arrays that broadcast to `[replicate, any]`."""
        return (self.score[self.each[:, None], observer, target] >= 0).astype(np.int8)

    def pairs(self):
        """Donors and recipients for one unit of time, each as `[step, replicate]`."""
        shape = (len(self.each), self.n)
        if "Rounds" not in self.has:
            allowed = np.argwhere(self.may_meet)
            return allowed[self.random.integers(len(allowed), size=shape)].T
        donors, recipients = (self.random.random(shape).argsort(axis=1) for _ in range(2))
        while (again := (donors == recipients).any(axis=1)).any():
            recipients[again] = self.random.permuted(recipients[again], axis=1)
        return donors.T, recipients.T

    def action(self, donor, recipient):
        group, likes, own = (
            self.group[donor],
            self.opinion(donor, recipient),
            self.opinion(donor, donor),
        )
        looks_up = np.ones(likes.shape, bool)
        if "Stereotypes" in self.has:
            looks_up = ~self.coins(self.by_tag[group], likes.shape)
            of_tag = self.stereotypes[self.each[:, None], donor, self.tags[recipient]]
            likes = np.where(looks_up, likes, of_tag)
        chance = self.act[group, likes, own]
        if "Parochial" in self.has:
            same = self.tags[donor] == self.tags[recipient]
            chance = np.where(same, chance, self.act_to_outsiders[group, likes, own])
        intends, slips = self.coins(chance, chance.shape), self.coins(self.model.e1, chance.shape)
        helped = intends & ~slips if self.model.one_sided_error else intends ^ slips
        punished = np.zeros_like(helped)
        if "Punishment" in self.has:
            punished = ~intends & ~helped & self.coins(self.when[group, likes, own], chance.shape)
        return SimpleNamespace(helped=helped, punished=punished, looks_up=looks_up)

    def observing(self, donor, recipient):
        everybody, shape = np.arange(self.n), (len(self.each), self.n)
        if "Solitary" in self.has:
            witness = (donor + self.random.integers(1, self.n, donor.shape)) % self.n
            return (everybody == donor) | (everybody == witness)
        bystanders = self.coins(self.chance_of("Observation", "observation", 1), shape)
        if "Neighbours" in self.has:
            near = self.may_meet | self.may_meet.T
            bystanders &= near[donor[:, 0]]
            if self.has["Neighbours"].common:
                bystanders &= near[recipient[:, 0]]
        return bystanders | (everybody == donor) | (everybody == recipient)

    def view_of_recipient(self, donor, recipient):
        own = self.opinion(self.eyes, recipient)
        if "Empathy" not in self.has:
            return own
        empathic = self.coins(self.for_judges(self.has["Empathy"].chance), own.shape)
        return np.where(empathic, self.opinion(donor, recipient), own)

    def judged(self, donor, recipient, act, views=None):
        """What each judge sees of one act, and whether it approves."""
        shape = (len(self.each), len(self.eyes))
        mistaken = self.coins(self.chance_of("PerceptionError", "perception_error", 0), shape)
        seen = (act.helped ^ mistaken).astype(np.int8)
        views = views or (self.view_of_recipient(donor, recipient), self.opinion(self.eyes, donor))
        chance = self.assess[self.judges_group, seen, *views]
        if "Parochial" in self.has:
            same = self.tags[donor] == self.tags[recipient]
            chance = np.where(same, chance, self.assess_outsiders[self.judges_group, seen, *views])
        if "Punishment" in self.has:
            verdicts = self.on_punishment[self.judges_group, *views]
            chance = np.where(act.punished & (seen == 0), verdicts, chance)
        return seen, self.coins(chance, shape) ^ self.coins(self.model.e2, shape)

    def judged_alone(self, donor):
        """Each judge's verdict on acts that it alone sees."""
        rule, shape = self.has["Independent"], (len(self.each), len(self.eyes))
        # Each row lists first those whom that donor may meet.
        partners = np.argsort(~self.may_meet, axis=1, kind="stable")
        approvals = np.zeros(shape, int)
        for act in range(np.max(rule.acts)):
            ranks = self.random.random(shape) * self.may_meet.sum(axis=1)[donor]
            recipients = partners[donor, ranks.astype(int)]
            _, approves = self.judged(donor, recipients, self.action(donor, recipients))
            approvals += approves & (act < self.for_judges(rule.acts))
        return approvals >= self.for_judges(rule.needed)

    def shared(self, verdict):
        if "Institution" not in self.has:
            return verdict
        rule = self.has["Institution"]
        return verdict.sum(axis=1, keepdims=True) > round(float(rule.quorum) * int(rule.size), 4)

    def store(self, target, verdict, observing):
        verdict = self.shared(verdict)
        scores = self.has.get("Scores", SimpleNamespace(low=-1, high=0))
        old = self.score[self.each, :, target[:, 0]]
        new = np.clip(old + np.where(verdict, 1, -1), scores.low, scores.high)
        if "Generations" in self.has and self.held is None:
            self.held = self.score.copy()
        kept = self.score if self.held is None else self.held
        kept[self.each, :, target[:, 0]] = np.where(
            observing, new, kept[self.each, :, target[:, 0]]
        )

    def step(self, donor, recipient):
        donor, recipient = donor[:, None], recipient[:, None]
        act, each = self.action(donor, recipient), self.each[:, None]
        self.games[each, self.group[donor], self.group[recipient], 1 * act.helped] += 1
        self.tag_games[each, self.tags[donor], self.tags[recipient], 1 * act.helped] += 1
        self.counted["punishment.acts"] += 1 * act.punished
        self.counted["stereotypes.lookups"] += 1 * act.looks_up
        self.note(donor, recipient, act)
        observing = self.observing(donor, recipient)
        if "Independent" in self.has:
            self.store(donor, self.judged_alone(donor), observing)
            return
        seen, verdict = self.judged(donor, recipient, act)
        of_donor = self.opinion(self.eyes, donor)
        self.store(donor, verdict, observing)

        if self.on_recipient is None and self.model.recipient_error is None:
            return
        chance = self.opinion(self.eyes, recipient)
        if self.on_recipient is not None:
            if self.model.judge_recipient_by == "new":
                of_donor = self.opinion(self.eyes, donor)
            chance = self.on_recipient[self.judges_group, seen, chance, of_donor]
        flips = self.coins(self.chance_of(None, "recipient_error", 0), chance.shape)
        self.store(recipient, self.coins(chance, chance.shape) ^ flips, observing)

    def note(self, donor, recipient, act):
        """For a subclass that keeps more of each game."""

    def judge_tags(self):
        for tag in range(self.stereotypes.shape[-1]):
            donor = self.random.choice(np.flatnonzero(self.tags == tag), (len(self.each), 1))
            tickets = self.random.random((len(self.each), self.n)) * self.may_meet[donor[:, 0]]
            recipient, old = tickets.argmax(axis=1)[:, None], self.stereotypes[..., tag]
            of_recipient = self.stereotypes[self.each[:, None], self.eyes, self.tags[recipient]]
            act, views = self.action(donor, recipient), (of_recipient, old[:, self.eyes])
            verdict = self.shared(self.judged(donor, recipient, act, views)[1])
            self.stereotypes[..., tag] = np.where(self.observing(donor, recipient), verdict, old)

    def end_unit(self):
        if "Stereotypes" in self.has:
            self.judge_tags()
        if self.held is not None:
            self.score, self.held = self.held, None
        if "Gossip" not in self.has:
            return
        for _ in range(round(float(self.has["Gossip"].rate) * self.n**2 / 2)):
            target = self.random.integers(self.n, size=len(self.each))
            # Two distinct steps round a circle lead from the target to the other two.
            first = self.random.integers(self.n - 1, size=len(self.each))
            second = (first + self.random.integers(1, self.n - 1, len(self.each))) % (self.n - 1)
            speaker, listener = ((target + 1 + x) % self.n for x in (first, second))
            self.score[self.each, listener, target] = self.score[self.each, speaker, target]

    def run(self, time):
        """What `measured` gives for the simulator."""
        goodness = []
        for _ in range(time):
            for pair in zip(*self.pairs(), strict=True):
                self.step(*pair)
            self.end_unit()
            goodness.append(self.image.mean(axis=1))
        p = np.array(goodness)
        names = sorted(x for x in self.counted if x.split(".")[0].title() in self.has)
        more = [self.counted[name] / (time * self.n) for name in names]
        if self.model.tags is not None:
            more.append(self.tag_games[..., 1] / np.maximum(self.tag_games.sum(axis=-1), 1))
        return _features(
            self.group,
            self.image,
            p.mean(axis=0),
            (p**2 + (1 - p) ** 2).mean(axis=(0, 2)),
            self.games[..., 1].sum(axis=(1, 2)) / (time * self.n),
            self.games[..., 1] / np.maximum(self.games.sum(axis=-1), 1),
            *more,
        )

    def recover(self, max_steps):
        """For each replicate, the first step after which all are good, or -1."""
        durations, steps = np.full(len(self.each), -1), 0
        while steps < max_steps:
            for pair in zip(*self.pairs(), strict=True):
                self.step(*pair)
                steps += 1
                durations[(durations < 0) & self.image.all(axis=(1, 2))] = steps
            self.end_unit()
            durations[(durations < 0) & self.image.all(axis=(1, 2))] = steps
        return np.where(durations <= max_steps, durations, -1)


def _features(group, image, goodness, agreement, cooperation, group_cooperation, *more):
    """A row for each replicate. One wrong observer or target would show in a column of its own."""
    members = (group == np.unique(group)[:, None]).astype(np.float32)
    image = np.asarray(image, np.float32)
    columns = [
        goodness,
        goodness @ members.T,
        agreement,
        cooperation,
        group_cooperation,
        *more,
        image.mean(axis=2),
        members @ image @ members.T,
        np.einsum("rii->r", image),
        (image == image.swapaxes(1, 2)).mean(axis=(1, 2)),
        # How often each observer agrees with the next: noise that they shared would raise it.
        (image == np.roll(image, 1, axis=1)).mean(axis=2),
    ]
    return np.hstack([np.asarray(x, float).reshape(len(image), -1) for x in columns])


@jax.jit
def _simulated(model, keys, start, time):
    # This is what `simulate` calls. Its chunks of noise are far longer than these runs, and their
    # length never changes a result, so shorter ones save most of the time.
    def play(words):
        return play_run(model, RunSpec(words, time, 0 * time, start), how=Execution(most_units=4))

    run = jaxrep.Run(model, *jax.lax.map(play, keys))
    averages = run.individual_goodness, run.histogram.agreement, run.cooperation
    by_tag = [] if model.tags is None else [run.tag_cooperation]
    return run.image, *averages, run.group_cooperation, *run.counted.values(), *by_tag


def measured(model, start, time, replicates, seed=0):
    """The simulator's averages over a short run from `start`, and features of its final image."""
    keys = np.random.default_rng(seed).integers(2**32, size=(replicates, 2), dtype=np.uint32)
    found = jax.device_get(_simulated(model, keys, as_start(start, model, time), time))
    counts = [model.n] if model.counts is None else np.asarray(model.counts)
    return _features(np.repeat(np.arange(len(counts)), counts), *map(np.nan_to_num, found))


def distance(first, second):
    """The largest gap between column means, as a multiple of what sampling error allows.

    Two samples of one law exceed 1 with a chance of about `FALSE_ALARM`.
    """
    error = np.sqrt(sum(x.var(axis=0, ddof=1) / len(x) for x in (first, second)))
    bound = stats.t.isf(FALSE_ALARM / 2 / error.size, min(len(first), len(second)) - 1)
    rounding = 1e-6 * (1 + np.abs(first.mean(axis=0)))
    return (np.abs(first.mean(axis=0) - second.mean(axis=0)) / (bound * error + rounding)).max()


def uneven_start(n):
    """An image in which observers differ, targets differ, and nothing is symmetric."""
    chance = np.linspace(0.95, 0.4, n) * np.linspace(1, 0.7, n)[:, None]
    return np.random.default_rng(n).random((n, n)) < chance
