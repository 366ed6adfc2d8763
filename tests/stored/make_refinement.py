"""Write a store of `refine`, of format version 1, from the stored fixation of version 2.

    cd tests && python -m stored.make_refinement stored

Run it only with the first release that has `refine`, because later ones must open these very files.
"""

import json
import sys
from pathlib import Path

import jax
from stored import make_version_3

import jaxrep

FIELDS = ("log_probability", "log_probability_stderr", "cooperation", "settled", "time")


def refined(fixation_store, out):
    result = make_version_3.fixation(fixation_store)
    return jaxrep.refine(result, jax.random.key(7), time=600, out=out)


if __name__ == "__main__":
    stored = Path(sys.argv[1])
    result = refined(stored / "fixation-v2", stored / "refinement-v1")
    fields = {name: getattr(result, name).tolist() for name in FIELDS}
    (stored / "refinement-v1.json").write_text(json.dumps(fields) + "\n")
