"""Reads an experiment's config from a file, and checks it."""

import difflib
import inspect
import json
import runpy
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from experiments._support import data
from isojax import losses

# A wheel holds the configs inside the package, and a checkout holds them beside it.
_PACKAGE = Path(__file__).resolve().parent.parent
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_MAY_BE_ZERO = ("seed", "noise", "corruption", "degree", "smoothness")


_SCALED_LOSSES = tuple(
    name
    for name, builder in inspect.getmembers(losses, inspect.isfunction)
    if "scale" in inspect.signature(builder).parameters
)
# The fields that hold a name, and the names that each takes.
CHOICES = {"loss": _SCALED_LOSSES, "corruption": data.CORRUPTIONS, "signal": tuple(data.SIGNALS)}


def suggestion(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def shipped(name: str, variant: str | None = None) -> ConfigDict:
    return runpy.run_path(str(CONFIGS / f"{name}.py"))["get_config"](variant)


def _fields_in(source: str) -> dict[str, Any]:
    """The fields of `FILE.json`, `FILE.py` or `FILE.py:VARIANT`."""
    stem, colon, variant = source.partition(".py:")
    path = Path(f"{stem}.py" if colon else source).expanduser()
    if not path.exists() and path.parent == Path("configs"):
        # The documented path also names the shipped config where there is no checkout.
        path = CONFIGS / path.name if (CONFIGS / path.name).exists() else path
    if not path.is_file():
        known = [f"configs/{file.name}" for file in CONFIGS.glob("*.py")]
        raise ValueError(f"There is no config file {path}.{suggestion(str(path), known)}")
    try:
        if path.suffix == ".json":
            fields = json.loads(path.read_text(encoding="utf-8-sig"))
            # `results.json` holds the config too.
            return dict(fields["config"] if "format_version" in fields else fields)
        return dict(runpy.run_path(str(path))["get_config"](*[variant] * bool(colon)).items())
    except Exception as error:
        raise ValueError(f"{path} gives no config. {type(error).__name__}: {error}") from error


def load(name: str, source: str) -> ConfigDict:
    """The config of this experiment in a file, with the default for each field that it lacks."""
    fields, defaults = _fields_in(source), shipped(name).to_dict()

    def likeness(experiment: str) -> tuple[float, bool]:
        known = set(shipped(experiment))
        return len(known & set(fields)) / len(known | set(fields)), experiment == name

    owner = max((file.stem for file in CONFIGS.glob("[a-z]*.py")), key=likeness)
    if owner != name and (set(fields) - set(defaults) or set(fields) == set(shipped(owner))):
        raise ValueError(f"{source} is a config of experiments.{owner}, not of experiments.{name}.")
    for field in sorted(set(fields) - set(defaults)):
        if hint := suggestion(field, set(defaults) - set(fields)):
            raise ValueError(f"{source} has the unknown field {field}.{hint}")
    fields = {
        key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()
    }
    return ConfigDict(defaults | fields).lock()


def check(name: str, config: ConfigDict) -> None:
    """Refuses a value that is unlike the default in kind, or out of range."""
    defaults = shipped(name) if (CONFIGS / f"{name}.py").exists() else {}
    for field, value in config.items():
        default = np.asarray(defaults.get(field, value))
        if default.dtype.kind == "U" and field in CHOICES:
            if value not in CHOICES[field]:
                names = ", ".join(map(repr, CHOICES[field]))
                raise ValueError(f"config.{field} must be one of {names}, not {value!r}.")
            continue
        is_whole, is_many = default.dtype.kind == "i", default.ndim > 0
        values = np.array(value, dtype=object)
        kinds = (int, np.integer) if is_whole else (int, float, np.number)
        is_typed = all(isinstance(v, kinds) and not isinstance(v, bool) for v in values.flat)
        is_empty = not values.size and field != "panel_corruptions"
        if values.ndim != default.ndim or is_empty or not is_typed:
            one, many = ("an integer", "integers") if is_whole else ("a number", "numbers")
            demand = f"a tuple of {many}" if is_many else one
            raise ValueError(f"config.{field} must be {demand}, not {value!r}.")
        values, may_be_zero = values.astype(float), any(word in field for word in _MAY_BE_ZERO)
        if not (np.isfinite(values) & (values >= 0 if may_be_zero else values > 0)).all():
            demand = "non-negative" if may_be_zero else "positive"
            raise ValueError(f"config.{field} must be finite and {demand}, not {value!r}.")
        if "corruption" in field and (values > 1).any():
            raise ValueError(f"config.{field} must be a share between 0 and 1, not {value!r}.")
