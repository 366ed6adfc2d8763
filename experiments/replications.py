"""Write the tables and figures of docs/replications.md: `replications.py [STUDY ...]`.

A study is named after its function on that page, and gets that function as its argument.
"""

import argparse
import sys
import warnings

from report import code_blocks
from studies import agreement, evolution, private_assessment, tags_and_punishment
from studies.comparison import DISAGREEMENTS, PAGE, write_overview

import jaxrep

STUDIES = {
    study.__name__: study
    for module in (private_assessment, agreement, tags_and_punishment, evolution)
    for study in module.STUDIES
}


def function_on_page(name):
    """Run the page's imports, and the definition without the example that follows it."""
    imports, *blocks = (code for code, _ in code_blocks(PAGE))
    (block,) = (code for code in blocks if code.startswith(f"def {name}("))
    namespace = {}
    exec(imports + block.partition("\n\n\n")[0], namespace)
    return namespace[name]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    names = parser.parse_args().studies or STUDIES
    if unknown := set(names) - STUDIES.keys():
        parser.error(f"there is no study {min(unknown)}")
    # Chance alone marks a few of fixation's pairs as unsettled.
    warnings.filterwarnings("ignore", ".* pairs of norms", jaxrep.UnsettledWarning)
    for name in names:
        STUDIES[name](function_on_page(name))
    write_overview(STUDIES)
    if DISAGREEMENTS:
        sys.exit("\n".join(["These rows disagree:", *DISAGREEMENTS]))


if __name__ == "__main__":
    main()
