"""The estimator's pickled state: plain values and arrays, and the migrations from older formats."""

from typing import Any

import numpy as np
from scipy import ndimage

from isojax._src.core.tables.host_codings import Coding, Floats
from isojax._src.engine.curves import host_lines
from isojax._src.engine.curves.blend import Blend
from isojax._src.engine.curves.host_lines import Lines
from isojax._src.engine.losses.base import BUILDERS, Loss
from isojax._src.engine.losses.custom import custom
from isojax._src.estimator.fitted import Curves, Fitted, Layout, Surfaces
from isojax._src.estimator.host_outliers import Judge

FORMAT_VERSION = 5
State = dict[str, Any]
# These names, and the records' fields, are part of the format.
_RECORDS = {kind.__name__: kind for kind in (Blend, Coding, Curves, Fitted, Judge, Lines, Surfaces)}
_PRIVATE = "_fitted", "_judge", "_codings"


def _plain(value: Any) -> object:
    """Our own records as dictionaries, so that a pickle names no private class."""
    if type(value) in _RECORDS.values():
        fields = vars(value) if isinstance(value, Blend) else value._asdict()
        return {"record": type(value).__name__} | {k: _plain(v) for k, v in fields.items()}
    return [*map(_plain, value)] if isinstance(value, list) else value


def _record(value: object) -> Any:
    """The inverse of `_plain`."""
    if isinstance(value, dict):
        fields = {name: _record(each) for name, each in value.items() if name != "record"}
        return _RECORDS[value["record"]](**fields)
    return [*map(_record, value)] if isinstance(value, list) else value


def stored(attributes: State) -> State:
    """A loss object is stored as the public call that builds it."""
    state = dict(attributes, format_version=FORMAT_VERSION)
    if isinstance(state["loss"], Loss):
        state["loss"] = state["loss"].recipe()
    return state | {name: _plain(state[name]) for name in _PRIVATE if name in state}


def _from_format_1(state: State) -> None:
    state.update(smoothness=0.0, verbose=False)
    if "y_thresholds_" in state:
        is_centered = state["interpolation"] == "centered"
        state.update(_is_centered=is_centered, _other_knots=None, _parts=[])


def _from_format_2(state: State) -> None:
    """That format kept an estimator for each of several levels, and one reach for all the rows."""
    state["noise"] = "constant"
    old = {name: state.pop(name, None) for name in ("_parts", "_is_centered", "_other_knots")}
    reach, _ = state.pop("_reach", None), state.pop("_noise", None)
    if "y_thresholds_" not in state:
        return
    # The parts were unpickled first, and so have the present format.
    parts = old["_parts"]
    pieces = [_piece(vars(part), part._fitted.functions[0]) for part in parts]
    if not parts:
        knots = (state["X_thresholds_"], state["y_thresholds_"]), old["_other_knots"]
        plain, centred = knots[::-1] if old["_is_centered"] else knots
        pieces = [_piece(state) | {"plain": plain, "centred": centred}]
    rises, low, high = (np.atleast_1d(state[k]) for k in ("increasing_", "X_min_", "X_max_"))
    state["_fitted"] = {
        "directions": rises.tolist(),
        "low": low,
        "high": high,
        "keys": np.zeros((1, 0)),
        "levels": np.array([part.quantile for part in parts]) if parts else None,
        "pieces": [pieces],
    }
    state["_codings"] = [{}] * len(rises)
    if reach is not None:
        field = {"anchors": np.zeros((1, len(rises))), "logarithms": np.log([reach])}
        state["_judges"] = [{"kind": "residual", "reach": field, "shift": None}]


def _piece(state: State, function: Curves | Surfaces | None = None) -> State:
    """What format 3 stored of one group at one level."""
    piece = {name: state[f"{name}_"] for name in ("value", "lower_bound", "converged")}
    if isinstance(function, Curves):
        return piece | {name: lines and lines[1:] for name, lines in function._asdict().items()}
    return piece | ({"plain": function.thresholds("step")[0]} if function else {})


def _joined(knots: list[tuple[Floats, Floats]]) -> Lines | None:
    """The lines from each group's knots and values, if they were stored."""
    if knots[0] is None:
        return None
    group = np.repeat(np.arange(len(knots)), [len(x) for x, _ in knots])
    return Lines(group, *map(np.concatenate, zip(*knots, strict=True)))


def _judge(judges: list[State], is_line: bool) -> Judge:
    """One judge from those of the groups. In several features, a group keeps its median reach."""

    def knots(judge: State, part: str) -> tuple[Floats, Floats]:
        if judge["reach"] is None or (part == "shift" and judge["shift"] is None):
            return np.zeros(1), np.full(1, 0.0 if part == "shift" else 700.0)
        x = judge["reach"]["anchors"][:, 0]
        values = judge["shift"] if part == "shift" else judge["reach"]["logarithms"]
        if not is_line:
            return np.zeros(1), np.median(values, keepdims=True)
        smooth = ndimage.convolve1d(values, np.full(3, 1 / 3), mode="nearest")
        return host_lines.averaged(np.zeros(len(x), int), x, smooth)[1:]

    kind = next((judge["kind"] for judge in judges if judge["kind"] != "none"), "residual")
    reach, shift = (_joined([knots(each, part) for each in judges]) for part in ("reach", "shift"))
    return Judge(kind, reach, shift)


def _from_format_3(state: State) -> None:
    """That format kept each group apart, and its "linear" in several features is now "midpoint"."""
    if "_codings" in state:
        state["_codings"] = [Coding(**coding) for coding in state["_codings"]]
    if (old := state.pop("_fitted", None)) is None:
        return
    layout = Layout(tuple(None if d is None else 1 if d else -1 for d in old["directions"]))
    functions, proofs = list[Curves | Surfaces](), []
    for pieces in zip(*old["pieces"], strict=True):
        if layout.is_line:
            lines = (_joined([piece[kind] for piece in pieces]) for kind in ("plain", "centred"))
            functions.append(Curves(*lines))
        else:
            rest = None, layout.signs, *[None] * 4
            functions.append(Surfaces([Blend(*piece["plain"], *rest) for piece in pieces]))
        value, bound = (sum(piece[name] for piece in pieces) for name in ("value", "lower_bound"))
        proofs.append((value, bound, all(piece["converged"] for piece in pieces)))
    kept = (old[name] for name in ("low", "high", "keys", "levels"))
    state["_fitted"] = Fitted(layout.directions, *kept, functions, proofs)  # type: ignore[call-arg]
    if not layout.is_line and state["interpolation"] == "linear":
        state["interpolation"] = "midpoint"
    if "_judges" in state:
        state["_judge"] = _judge(state.pop("_judges"), layout.is_line)
    if "outliers_" in state:
        state["set_aside_"] = np.zeros_like(state["outliers_"])


def _from_format_4(state: State) -> None:
    state["set_aside"] = True


def restored(state: State) -> State:
    state = dict(state)
    version = state.pop("format_version", None)
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This estimator was stored in format {version}, and this release of isojax reads "
            f"formats 1 to {FORMAT_VERSION}. Upgrade isojax."
        )
    if version >= 4:
        state |= {name: _record(state[name]) for name in _PRIVATE if name in state}
    for migrate in (_from_format_1, _from_format_2, _from_format_3, _from_format_4)[version - 1 :]:
        migrate(state)
    if isinstance(state["loss"], tuple):
        name, arguments = state["loss"]
        state["loss"] = (BUILDERS | {"custom": custom})[name](**arguments)
    return state
