"""Write what jaxrep 0.4.0 adds: a store of `refine`, a store with a note of its check, and CSVs.

    cd tests && python -m stored.make_release_4 stored

Run it only with that release, because later ones must open these very files.
"""

import json
import shutil
import sys
from pathlib import Path

import jax
from stored import make_half_finished, make_version_1, make_version_3

import jaxrep

FIELDS = ("log_probability", "log_probability_stderr", "cooperation", "settled", "time")
COMMANDS = {
    "fit-decisions": "fit-decisions log.csv --norm SC ALLD --free shares --depth 1",
    "fixation-refined": "fixation --norm SJ SS ALLD --n 3 --time 220 --refine 660",
}
LOG = "donor,recipient,helped,round\n1,2,1,1\n2,3,0,2\n3,1,1,3\n1,3,1,4\n"


def refined(fixation_store, out):
    result = make_version_3.fixation(fixation_store)
    return jaxrep.refine(result, jax.random.key(7), time=600, out=out)


if __name__ == "__main__":
    stored = Path(sys.argv[1])
    result = refined(stored / "fixation-v2", stored / "refinement-v1")
    fields = {name: getattr(result, name).tolist() for name in FIELDS}
    (stored / "refinement-v1.json").write_text(json.dumps(fields) + "\n")
    checked = shutil.copytree(stored / "half-0.2" / "sweep-own", stored / "checked" / "sweep-own")
    make_half_finished.sweep(checked, **make_half_finished.SWEEPS["sweep-own"])
    (stored / "csv-v2" / "log.csv").write_text(LOG)
    make_version_1.write_tables(stored / "csv-v2", COMMANDS)
