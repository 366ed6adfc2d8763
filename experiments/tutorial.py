"""Run the pages whose examples draw figures, and keep those figures."""

import sys

import matplotlib.pyplot as plt
from report import code_blocks, save

plt.switch_backend("agg")
plt.rcParams.update({"figure.figsize": (6.5, 3.4), "figure.constrained_layout.use": True})
for page in sys.argv[1:] or ["index.md", "gradients.md", "own-loop.md", "decisions.md"]:
    namespace = {}
    for code, figure in code_blocks(page):
        exec(code, namespace)
        if figure:
            save(plt.gcf(), figure)
        plt.close("all")
