"""`fit_decisions`: the shares of norms, and the rates of error, behind a log of decisions."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.checks import as_array, as_float, check_range, warn
from .._base.host import computing_on_host
from .._base.types import ArrayLike, IntLike, RealLike
from .._device.backend import float64_device, portable_jit, widened
from .._device.programs import is_under_transformation
from .._model.decisions import Decisions, Label
from .._model.model import Model, group_count
from .._model.tunable import Vector, checked_names, keyword, with_values
from .._norms import TABLES, told_apart
from .._theory.chances import acting
from .hidden_opinions import safe_log
from .log_likelihood import Likelihood, as_start, chances_of, described
from .profile_likelihood import BETTER, MixtureLikelihood, Optimum, find_optima, profile_end
from .results import Fit, warn_of_fit

if TYPE_CHECKING:
    import pandas as pd

#: From a log to each decision's chance of intended help, in the order of its rows.
Strategy: TypeAlias = Callable[[Decisions], ArrayLike]
_LEVEL = 0.95
# A free table has many local optima, so its search goes on for at least so many starts.
_STARTS_FOR_TABLES = 10


@dataclasses.dataclass(frozen=True, eq=False)
class _Solved:
    """What a fit needs in order to find its intervals."""

    problem: MixtureLikelihood
    optima: list[Optimum]
    # Where each free parameter lies in the problem's vector.
    places: dict[str, np.ndarray]
    found: dict[tuple[str, float], np.ndarray] = dataclasses.field(default_factory=dict)

    def interval(self, name: str, level: float) -> np.ndarray:
        from scipy.special import ndtri

        if (name, level) not in self.found:
            quantile, places = float(ndtri((1 + level) / 2)), self.places[name]
            end = functools.partial(profile_end, self.problem, self.optima, quantile=quantile)
            is_fixed = name == "shares" and places.shape[-1] == 1
            ends = [
                [1.0 if is_fixed else end(x, k) for x in places.ravel().tolist()] for k in (-1, 1)
            ]
            self.found[name, level] = np.reshape(ends, (2, *places.shape))
        return self.found[name, level]

    @property
    def better(self) -> Optimum | None:
        """A likelier point than the optimum, if the search for an interval has met one."""
        lowest = min(self.optima, key=lambda each: each.loss)
        return lowest if lowest.loss < self.optima[0].loss - BETTER else None


class DecisionsFit(Fit):
    """The result of `fit_decisions`. It prints as a table.

    Attributes:
        estimates: Each free parameter's value, by name. One that was fitted by treatment has a
            first axis, in the order of `treatments`. The last axis of `"shares"` follows `names`.
        stderr: The mean distance to those ends of the 95% interval that are not at a limit, over
            1.96; infinite if not identified. Near a limit, report the interval.
        identified: Whether the 95% interval is under half of the range. It is false too for the
            shares of norms that give every decision the same chance.
        converged: Whether three different starts led to this optimum, and none to a better one.
            If only the shares are free, one start is enough. With `by_treatment`, this must also
            hold for the fit with equal treatments, on which `p_value` rests.
        log_likelihood: Of the whole log, at the estimates.
        aic: Akaike's criterion. Lower is better.
        bic: The Bayesian criterion, with the number of individuals who decide as the sample size.
        posterior: `[individual, norm]`, the chance that it follows the norm, at the estimates.
        p_value: Of the likelihood-ratio test that the treatments do not differ in what
            `by_treatment` names; NaN if it names nothing. The test is conservative where an
            estimate is at a limit or not identified.
        names: The norms, and then the strategies.
        individuals: As in the log.
        treatments: As in the log.
    """

    log_likelihood: Float[Array, ""]
    aic: Float[Array, ""]
    bic: Float[Array, ""]
    posterior: Float[Array, "individuals norms"]
    p_value: Float[Array, ""]
    _log: Decisions
    _names: tuple[str, ...] = eqx.field(static=True)
    _by_treatment: tuple[str, ...] = eqx.field(static=True)
    # Sets of candidates that give every decision the same chance.
    _alike: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    _solved: _Solved = eqx.field(static=True)

    @property
    def names(self) -> list[str]:
        return list(self._names)

    @property
    def individuals(self) -> list[tuple[Label | None, Label]]:
        return self._log.individuals

    @property
    def treatments(self) -> list[Label]:
        return self._log.treatments

    def interval(self, name: str, level: float = _LEVEL) -> tuple[Array, Array]:
        """The values that a likelihood-ratio test does not reject, with all others fitted again."""
        self._check_interval(name, level)
        low, high = (as_float("interval", x) for x in self._solved.interval(name, level))
        if self._solved.better is not None:
            warn("the likelihood is greater away from the estimates; fit again from other values")
        return low, high

    def to_pandas(self, rows: str = "estimates") -> "pd.DataFrame":
        """A table of the `"estimates"` with their 95% intervals, or of the `"individuals"`.

        The second has each one's number of decisions, its likeliest norm, and its `posterior`.
        """
        import pandas as pd

        if rows == "estimates":
            return pd.DataFrame(list(self._rows()))
        if rows != "individuals":
            raise ValueError(f"rows must be 'estimates' or 'individuals', got {rows!r}")
        log, posterior = self._log, np.asarray(self.posterior)
        table = pd.DataFrame(self.individuals, columns=["session", "individual"])
        table["treatment"] = np.array(self.treatments or [None])[log._treatments]
        table["decisions"] = np.bincount(log._donors, minlength=len(table))
        table["norm"] = np.array(self.names)[posterior.argmax(axis=1)]
        return table.join(pd.DataFrame(posterior, columns=[f"p({x})" for x in self.names]))

    def _rows(self) -> Iterator[dict[str, object]]:
        for name, estimates in self.estimates.items():
            fields = (estimates, self.stderr[name], *self.interval(name), self.identified[name])
            columns = ("estimate", "stderr", "low", "high", "identified")
            for index in np.ndindex(estimates.shape):
                numbers = (np.asarray(field)[index] for field in fields)
                yield self._described(name, index) | dict(zip(columns, numbers, strict=True))

    def _described(self, name: str, index: tuple[int, ...]) -> dict[str, object]:
        treatment = norm = None
        if name in self._by_treatment:
            treatment, index = self.treatments[index[0]], index[1:]
        if name == "shares":
            norm, index = self._names[index[0]], ()
        parameter = name + (str(list(index)) if index else "")
        return {"parameter": parameter, "norm": norm, "treatment": treatment}

    def _label(self, name: str, index: tuple[int, ...]) -> str:
        parts = self._described(name, index).values()
        return " ".join(str(part) for part in parts if part is not None)

    def _uncertainty(self, name: str, index: tuple[int, ...]) -> str:
        low, high = (end[index] for end in self._solved.interval(name, _LEVEL))
        return f"(95% interval {low:.3f} to {high:.3f})"

    def _shown(self) -> dict[str, object]:
        return self._with_errors(log_likelihood=self.log_likelihood)

    def _quality(self) -> list[str]:
        criteria = f"AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        lines = [f"{'log-likelihood':<18}{self.log_likelihood:.2f}  {criteria}"]
        if self._by_treatment:
            lines.append(f"Likelihood-ratio test of equal treatments: p = {self.p_value:.2g}.")
        for norms in self._alike:
            lines.append(f"The data cannot tell {', '.join(self._names[x] for x in norms)} apart.")
        return lines


def fit_decisions(
    decisions: Decisions,
    model: Model,
    *,
    free: str | Iterable[str] = ("e1", "e2", "start", "shares"),
    by_treatment: str | Iterable[str] = (),
    start: RealLike = 1.0,
    depth: IntLike | None = None,
    strategies: Mapping[str, Strategy] | None = None,
    progress: bool = True,
) -> DecisionsFit:
    """Fit a mixture of norms to a log by maximum likelihood. Each individual follows one norm.

    It computes in float64 on the CPU, outside `jit`, and searches from several starts.

    Args:
        decisions: The log.
        model: Its norms are the candidates, as for `log_likelihood`. It gives a first start, and
            the value of all that is not free.
        free: Any of `"e1"`, `"e2"`, `"observation"`, `"perception_error"`, `"start"`, `"shares"`,
            and the tables `"assess"` and `"act"`.
        by_treatment: Those of the free parameters that may differ between treatments.
        start: The chance that each first opinion is good.
        depth: As for `log_likelihood`.
        strategies: Further candidates by name. Each is a function of the log that gives every
            decision's chance of intended help, from what happened before it. `e1` then applies.
        progress: Whether a fit that takes over a few seconds shows its work.
    """
    from tqdm.auto import tqdm

    model = described(model)
    if is_under_transformation(model, start):
        raise ValueError("fit_decisions works outside jit, vmap and grad; log_likelihood within")
    free, by_treatment = _free_names(free, model), _as_names(by_treatment)
    likelihood = Likelihood.of(model, decisions, depth, [*map(keyword, free)])
    if not set(by_treatment) <= set(free):
        raise ValueError(f"by_treatment must name free parameters, of {free}; got {by_treatment}")
    if by_treatment and len(decisions.treatments) < 2:
        raise ValueError("by_treatment needs a log with at least two treatments")
    names, intentions = _candidates(model, strategies or {}, decisions)
    if "shares" in by_treatment and len(names) == 1:
        raise ValueError("shares can differ between treatments only with at least two candidates")
    _warn_of_labels(decisions)
    if strategies and "shares" not in free:
        raise ValueError("the model gives no shares to the strategies, so shares must be free")

    with tqdm(
        desc="fit_decisions",
        unit=" likelihoods",
        delay=5,
        leave=False,
        disable=None if progress else True,
    ) as bar:
        job = _Job.of(likelihood, model, float(as_start(start)), intentions, free, bar.update)
        pooled = solved = job.solve(decisions, (), None)
        if by_treatment:
            solved = job.solve(decisions, by_treatment, pooled)
        fit = _result(solved, pooled, decisions, names, by_treatment)
    warn_of_fit("fit_decisions", fit, is_simulated=False)
    return fit


def _warn_of_labels(log: Decisions) -> None:
    """Each is the mark of a slip in joining tables, after which no act bears on a later one."""
    is_linked = np.isin(log._recipients, log._donors) & (log._recipients != log._donors)
    sessions = log._sessions[log._donors]
    for place in np.flatnonzero(~np.isin(sessions, sessions[is_linked]))[:1]:
        where = "" if log.session is None else f" in session {log.session[place]}"
        warn(
            f"no recipient ever decides{where}, unless it is its own donor; check that donors and "
            "recipients are joined rightly, and labelled alike"
        )


def _as_names(given: str | Iterable[str]) -> tuple[str, ...]:
    if not isinstance(given, Iterable):
        raise ValueError(f"free and by_treatment take names, such as 'shares'; got {given!r}")
    return (given,) if isinstance(given, str) else tuple(dict.fromkeys(given))


def _free_names(given: str | Iterable[str], model: Model) -> tuple[str, ...]:
    names = _as_names(given)
    if of_model := [name for name in names if name not in ("start", "shares")]:
        try:
            checked_names("free", of_model, model)
        except ValueError as error:
            raise ValueError(f"{error}. A fit to a log also has start and shares") from None
    return names


def _candidates(
    model: Model, strategies: Mapping[str, Strategy], log: Decisions
) -> tuple[tuple[str, ...], np.ndarray]:
    """All names; and `[decision, strategy]`, the chances of intended help."""
    names = told_apart(model.norm.names if group_count(model) else [model.norm.name])
    if not isinstance(strategies, Mapping) or not all(map(callable, strategies.values())):
        raise ValueError(f"strategies must be a dict from names to functions, got {strategies!r}")
    intentions = np.empty((len(log), len(strategies)))
    for place, (name, strategy) in enumerate(strategies.items()):
        names.append(str(name))
        given = strategy(log)
        if (labels := getattr(given, "keys", None)) and list(labels()) != list(range(len(log))):
            raise ValueError(
                f"the strategy {name!r} gives a series that is not labelled 0 to {len(log) - 1} in "
                "order; add .sort_index() if its labels come from log.to_pandas(), or .to_numpy() "
                "if its rows are in the order of the log"
            )
        if (chances := np.asarray(given, float)).shape not in ((), (len(log),)):
            raise ValueError(
                f"the strategy {name!r} must give a chance for each of the {len(log):,} decisions, "
                f"got shape {chances.shape}"
            )
        check_range(f"each chance of the strategy {name!r}", chances, 0, 1)
        intentions[:, place] = chances
    if len(set(names)) < len(names):
        raise ValueError(f"the candidates must have different names, got {names}")
    return tuple(names), intentions


@contextmanager
def _in_float64() -> Iterator[None]:
    with computing_on_host(False), jax.enable_x64(True), jax.default_device(float64_device()):
        yield


class _Candidates(eqx.Module):
    """The log-likelihoods `[individual, candidate]`, as a function of each treatment's rates."""

    likelihood: Likelihood
    model: Model
    start: np.ndarray | Array
    intentions: np.ndarray | Array
    # The free parameters of the model. `start` comes after them, if it is free.
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, rates: Array) -> Array:
        def of_treatment(own: Array) -> tuple[Model, Array]:
            model, size = self.model, 0
            if self.names:
                vector = Vector.of(self.names, model)
                size = len(vector.low)
                model = with_values(model, vector.by_name(own[:size]))
            return model, own[size] if size < len(own) else jnp.asarray(self.start)

        by_norm = self.likelihood(jax.vmap(lambda x: chances_of(*of_treatment(x)))(rates))
        rows, intentions = self.likelihood.rows, jnp.asarray(self.intentions)
        acts = jax.vmap(lambda x: acting(of_treatment(x)[0], intentions))(rates)
        chances = acts[rows.treatment, rows.helped, jnp.arange(len(intentions))]
        by_strategy = jax.ops.segment_sum(safe_log(chances), rows.donor, len(by_norm))
        return jnp.concatenate([by_norm, by_strategy], axis=1)


@portable_jit
def _values(candidates: _Candidates, rates: Array | np.ndarray) -> Array:
    return candidates(jnp.asarray(rates))


@portable_jit
def _with_slopes(candidates: _Candidates, rates: Array | np.ndarray) -> tuple[Array, Array]:
    """An individual has one treatment, so one shift of all treatments gives its own slopes."""
    slopes, values = jax.jacfwd(lambda x: (candidates(rates + x),) * 2, has_aux=True)(
        jnp.zeros(rates.shape[1])
    )
    return values, slopes


class _Parameter(NamedTuple):
    value: np.ndarray
    low: float
    high: float


class _Job(NamedTuple):
    candidates: _Candidates
    # The free rates and tables, in the order that `candidates` takes them; and then the shares.
    parameters: dict[str, _Parameter]
    free: tuple[str, ...]
    report: Callable[[], object]

    @staticmethod
    def of(
        likelihood: Likelihood,
        model: Model,
        start: float,
        intentions: np.ndarray,
        free: tuple[str, ...],
        report: Callable[[], object],
    ) -> "_Job":
        names, parameters = tuple(x for x in free if x not in ("start", "shares")), {}
        for name in names:
            _, value, low, high = vector = Vector.of([name], model)
            value = np.asarray(value, float).reshape(vector.shapes[name])
            parameters[name] = _Parameter(value, float(low[0]), float(high[0]))
        if "start" in free:
            parameters["start"] = _Parameter(np.array(start), 0.0, 1.0)
        sizes = next((x for x in (model.counts, model.shares) if x is not None), [1])
        shares = np.append(np.asarray(sizes, float), np.zeros(intentions.shape[1]))
        parameters["shares"] = _Parameter(shares / shares.sum(), 0.0, 1.0)
        candidates = _Candidates(likelihood, model, np.array(start), intentions, names)
        with _in_float64():
            return _Job(jax.device_put(widened(candidates)), parameters, free, report)

    def _call(self, function: Callable[..., PyTree], rates: np.ndarray) -> PyTree:
        self.report()
        with _in_float64():
            return jax.device_get(function(self.candidates, rates))

    def solve(
        self, log: Decisions, by_treatment: tuple[str, ...], pooled: _Solved | None
    ) -> _Solved:
        """If an interval passes a likelier point, the search begins again from there."""
        treatments, places, entries, by_row = len(log.treatments) or 1, {}, [], []
        for name, (value, low, high) in self.parameters.items():
            shape = (treatments,) * (name in by_treatment) + value.shape
            places[name] = (len(entries) + np.arange(np.prod(shape, dtype=int))).reshape(shape)
            entries += [(x, low, high) for x in np.broadcast_to(value, shape).ravel()]
            each = np.broadcast_to(places[name], (treatments, *value.shape))
            by_row.append(each.reshape(treatments, -1))
        first, low, high = np.transpose(entries)
        *rates, shares = by_row
        rates = np.hstack([shares[:, :0], *rates])
        problem = MixtureLikelihood(
            values=functools.partial(self._call, _values),
            with_slopes=functools.partial(self._call, _with_slopes),
            treatment=log._treatments,
            rates=rates,
            shares=shares,
            low=low,
            high=high,
            shares_are_free="shares" in self.free,
        )
        if pooled is None:
            _check_possible(problem, first, log)
        else:
            for name, shared in pooled.places.items():
                first[places[name]] = pooled.optima[0].parameters[shared]
        least = _STARTS_FOR_TABLES if set(TABLES) & set(self.free) else 0
        places = {name: own for name, own in places.items() if name in self.free}
        known = None
        while True:
            solved = _Solved(problem, find_optima(problem, first, least, known), places)
            for name in places:
                solved.interval(name, _LEVEL)
            if (known := solved.better) is None:
                return solved


@computing_on_host()
def _check_possible(problem: MixtureLikelihood, first: np.ndarray, log: Decisions) -> None:
    is_free = (problem.individuals_of == 0) | problem.shares_are_free
    middle = np.where(is_free, (problem.low + problem.high) / 2, first)
    total = problem.mixed(middle, problem.values(middle[problem.rates]))[0]
    for place in np.flatnonzero(total == -np.inf)[:1]:
        session, label = log.individuals[place]
        raise ValueError(
            f"the decisions of {label!r}{f' in session {session!r}' * (session is not None)} are "
            "impossible under every candidate; free e1, allow it both ways, or add a candidate"
        )


def _result(
    solved: _Solved,
    pooled: _Solved,
    log: Decisions,
    names: tuple[str, ...],
    by_treatment: tuple[str, ...],
) -> DecisionsFit:
    from scipy.special import chdtrc, ndtri

    problem, best = solved.problem, solved.optima[0]
    with computing_on_host():
        by_norm = problem.values(best.parameters[problem.rates])
        ratios = problem.mixed(best.parameters, by_norm)[1]
        same = np.array([np.isclose(by_norm, x[:, None], 0, 1e-6).all(axis=0) for x in by_norm.T])
    # Norms that are both ruled out for everyone need not be alike.
    same &= np.isfinite(by_norm[np.unique(log._donors)]).any(axis=0)
    alike = tuple(dict.fromkeys(tuple(np.flatnonzero(x).tolist()) for x in same if x.sum() > 1))

    estimates, stderr, identified = {}, {}, {}
    for name, places in solved.places.items():
        value, ends = best.parameters[places], solved.interval(name, _LEVEL)
        limits = np.stack([problem.low[places], problem.high[places]])
        is_known = ends[1] - ends[0] < (limits[1] - limits[0]) / 2
        if name == "shares":
            is_known &= same.sum(axis=1) <= 1
        is_open = ends != limits
        reach = (abs(ends - value) * is_open).sum(axis=0) / is_open.sum(axis=0).clip(1)
        estimates[name], identified[name] = as_float(name, value), as_array(name, is_known)
        stderr[name] = as_float(name, np.where(is_known, reach / ndtri((1 + _LEVEL) / 2), np.inf))

    count, gain = _freedom(problem), max(pooled.optima[0].loss - best.loss, 0)
    p_value = chdtrc(count - _freedom(pooled.problem), 2 * gain) if by_treatment else np.nan
    numbers = {
        "log_likelihood": -best.loss,
        "aic": 2 * best.loss + 2 * count,
        "bic": 2 * best.loss + count * np.log(len(np.unique(log._donors))),
        "posterior": ratios * best.parameters[problem.shares[problem.treatment]],
        "p_value": p_value,
    }
    return DecisionsFit(
        estimates,
        stderr,
        identified,
        converged=as_array("converged", best.converged and pooled.optima[0].converged),
        settled=as_array("settled", True),
        **{name: as_float(name, value) for name, value in numbers.items()},
        _log=log,
        _names=names,
        _by_treatment=by_treatment,
        _alike=alike,
        _solved=solved,
    )


def _freedom(problem: MixtureLikelihood) -> int:
    """The number of free parameters. Each set of shares has one fewer than its entries."""
    shares = np.unique(problem.shares, axis=0)
    return len(np.unique(problem.rates)) + problem.shares_are_free * (shares.size - len(shares))
