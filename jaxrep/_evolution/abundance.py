"""How a population's time is shared between norms when mutation is rare.

This is Grassmann, Taksar and Heyman's elimination (Operations Research 33, 1107, 1985). It takes a
state out of the chain by sending whatever enters it on to where it would go next. That never
subtracts, so a small share is as accurate as a large one.

Every rate, chance and share here is a logarithm, because strong selection leaves the range of any
float. A huge logarithm has few digits after the point, so rows and shares are normalised before
they are used. That keeps the numbers that matter near zero.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import log_softmax, logsumexp
from jaxtyping import Array, Bool, Float

from .._base.host import product
from .._device.backend import any_in_batch
from .integration import log_of_zero

# States are taken out a panel at a time, so that most of the work is a matrix product. Up to the
# widest panel's size that is not worth its compiling.
_NARROWEST, _WIDEST = 16, 64


def abundance(
    log_rates: Float[Array, "norms norms"], panel: int | None = None
) -> Float[Array, " norms"]:
    """The stationary law of a chain with the rates `[from, to]`. The diagonal plays no part."""
    if len(log_rates) <= (panel or _WIDEST):
        return jnp.exp(_by_states(log_rates))
    # Wide panels cost more inside, and narrow ones take more passes over the matrix.
    panel = panel or min(_NARROWEST * (1 + len(log_rates) // 512), _WIDEST)
    return jnp.exp(_by_panels(log_rates, panel))


def _only(wanted: Array, logarithms: Array) -> Array:
    return jnp.where(wanted, logarithms, log_of_zero(logarithms.dtype))


def _by_states(rates: Array) -> Array:
    """The stationary law, with the states taken out one by one from the last."""
    places = jnp.arange(len(rates))

    def take_out(rates: Array, last: Array) -> tuple[Array, Array]:
        earlier = places < last
        outflow = _only(earlier, rates[last])
        joined = jnp.logaddexp(rates, rates[:, last, None] + log_softmax(outflow))
        inflow = _only(earlier, rates[:, last] - logsumexp(outflow))
        return jnp.where(earlier[:, None] & earlier, joined, rates), inflow

    def put_back(shares: Array, state: tuple[Array, Array]) -> tuple[Array, None]:
        last, inflow = state
        shares = shares.at[last].set(logsumexp(shares + inflow))
        return log_softmax(_only(places <= last, shares)), None

    inflows = lax.scan(take_out, rates, places[1:], reverse=True)[1]
    first_alone = _only(places == 0, jnp.zeros_like(rates[0]))
    return lax.scan(put_back, first_alone, (places[1:], inflows))[0]


def _by_panels(rates: Array, panel: int) -> Array:
    """The stationary law, with `panel` states taken out at a time until at most that many stay."""
    places, staying = jnp.arange(len(rates)), (len(rates) - 1) % panel + 1

    def cut(rates: Array, first: Array) -> tuple[Array, Array, Array]:
        """The rates into the panel from every state, within it, and from it to earlier states."""
        into, rows = (lax.dynamic_slice_in_dim(rates, first, panel, axis) for axis in (1, 0))
        return into, lax.dynamic_slice_in_dim(into, first, panel), _only(places < first, rows)

    # A derivative would otherwise keep several whole matrices for each panel.
    @jax.checkpoint
    def take_out(rates: Array, first: Array) -> tuple[Array, None]:
        into, within, out = cut(rates, first)
        earlier = places < first
        # From each state of the panel, the chance of each earlier state being the first reached.
        exits = _last_states(within, logsumexp(out, axis=1))
        nothing = jnp.full_like(out, log_of_zero(out.dtype))
        arrivals = _plus_product(nothing, exits, log_softmax(out, axis=1), earlier[None])

        def update(top: Array, rates: Array) -> Array:
            rows, entering = (lax.dynamic_slice_in_dim(x, top, panel) for x in (rates, into))
            wanted = (top + jnp.arange(panel) < first)[:, None] & earlier
            rows = _plus_product(rows, entering, arrivals, wanted)
            return lax.dynamic_update_slice_in_dim(rates, rows, top, 0)

        def next_rows(rates: Array, top: Array) -> tuple[Array, None]:
            return lax.cond(top < first, update, lambda _, rates: rates, top, rates), None

        return lax.scan(next_rows, rates, places[: len(rates) - panel : panel])[0], None

    def put_back(shares: Array, first: Array) -> tuple[Array, None]:
        # The earlier states' shares of their own total are known, so they can stand as one state.
        into, within, out = cut(reduced, first)
        inflow = logsumexp(_only((places < first)[:, None], shares[:, None] + into), axis=0)
        outflow = logsumexp(out, axis=1)[:, None]
        lumped = _by_states(jnp.block([[jnp.pad(inflow, (1, 0))], [outflow, within]]))
        shares = lax.dynamic_update_slice_in_dim(shares + lumped[0], lumped[1:], first, 0)
        return _only(places < first + panel, shares), None

    firsts = places[staying::panel]
    reduced = lax.scan(take_out, rates, firsts, reverse=True)[0]
    shares = jnp.pad(_by_states(reduced[:staying, :staying]), (0, len(rates) - staying))
    return lax.scan(jax.checkpoint(put_back), shares, firsts)[0]


def _last_states(within: Array, leaving: Array) -> Array:
    """`[i, j]`, the chance that a chain which starts at `i` leaves a set of states from `j`."""
    size = len(within)
    columns = jnp.arange(2 * size)

    def bypass(rates: Array, state: Array) -> tuple[Array, None]:
        onward = log_softmax(_only(columns > state, rates[state]))
        return jnp.logaddexp(rates, rates[:, state, None] + onward).at[state].set(onward), None

    # Leaving from `j` leads to a state of its own, `size + j`, and in the end only those are left.
    rates = jnp.hstack([within, _only(jnp.eye(size, dtype=bool), leaving[:, None])])
    return log_softmax(lax.scan(bypass, rates, columns[:size])[0][:, size:], axis=1)


def _plus_product(base: Array, left: Array, right: Array, wanted: Bool[Array, "..."]) -> Array:
    """`log(exp(base) + exp(left) @ exp(right))` where it is `wanted`, and `base` elsewhere.

    An ordinary product does the work, with each row and column scaled to a largest entry of 1.
    Underflow then takes less than the smallest float from each term. A row in which that could
    exceed the rounding error of a sum is done again in logarithms.
    """
    rows, columns = lax.stop_gradient((left.max(axis=1, keepdims=True), right.max(axis=0)))
    scaled = product(jnp.exp(left - rows), jnp.exp(right - columns))
    unit = lax.stop_gradient(jnp.maximum(base, rows + columns))
    total = jnp.exp(base - unit) + scaled * jnp.exp(rows + columns - unit)
    floats = jnp.finfo(base.dtype)
    least = (len(right) + 2) * float(floats.tiny) / float(floats.eps)
    quick = jnp.where(wanted, unit + jnp.log(jnp.maximum(total, least)), base)
    doubtful = wanted & (total < least)

    @jax.checkpoint
    def repaired(row: tuple[Array, Array, Array, Array]) -> Array:
        base, left, quick, doubtful = row

        def exact() -> Array:
            added = jnp.logaddexp(base, logsumexp(left[:, None] + right, axis=0))
            return jnp.where(doubtful, added, quick)

        return lax.cond(any_in_batch(doubtful), exact, lambda: quick)

    each_row = (base, left, quick, doubtful)
    return lax.cond(any_in_batch(doubtful), lambda: lax.map(repaired, each_row), lambda: quick)
