"""The paper's experiments, and more. Run each with `python -m experiments.NAME`."""

import os
import pkgutil

# A user's own `experiments/` folder with no `__init__.py` stays importable, and comes first.
# `experiments.data`, `plotting` and `runner` are ours unless that folder has them.
_ours, *_theirs = pkgutil.extend_path(__path__, __name__)
__path__ = [*_theirs, _ours, os.path.join(_ours, "_support")]
