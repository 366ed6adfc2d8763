"""A mechanism with three public reputations, for a model of Murase's sim_game_ternary_reputation.

The opinion says who is good, and a row of memory says who is bad. With errors of 0.02, the authors
store the shares 0.077, 0.261 and 0.661.
"""

import jax

import jaxrep
from jaxrep import mechanisms as M

LABELS = ("bad", "neutral", "good")
# By [donor's label, recipient's]: whether to help, and the new label after refusing and helping.
HELPS = jax.numpy.array([[1, 0, 1], [1, 0, 0], [0, 0, 1]], bool)
EARNS = jax.numpy.array(
    [[[0, 1], [2, 0], [0, 2]], [[2, 1], [0, 2], [2, 2]], [[1, 2], [1, 1], [1, 2]]]
)


class Three(jaxrep.Mechanism):
    def memory_rows(self):
        return 1

    def needs(self):
        return {"errs": M.Coin("e2"), "upward": M.Coin(0.5)}

    def _label(self, step, who):
        return (1 + step.opinions_of(who)[0] - 1 * step.memory_of(who)[0][0])[0]

    def intend(self, step, intends):
        return HELPS[self._label(step, step.donor), self._label(step, step.recipient)]

    def store(self, step, verdict, old):
        case = self._label(step, step.donor), self._label(step, step.recipient), 1 * step.helped[0]
        label = (EARNS[case] + step.drawn["errs"] * (1 + step.drawn["upward"])) % 3
        return M.Record(label == 2, (label == 0,))

    def count(self, step):
        return {name: self._label(step, step.recipient) == x for x, name in enumerate(LABELS)}


if __name__ == "__main__":
    model = jaxrep.Model("SJ", n=2000, e1=0.02, e2=0.02, one_sided_error=True, mechanisms=[Three()])
    run = jaxrep.simulate(model, jax.random.key(0), time=5500, burn_in=500)
    for name, share in run.counted.items():
        print(f"{name} {share:.4f} +/- {run.stderr[name]:.4f}")
