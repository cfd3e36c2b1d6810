"""The estimator's pickled state: plain values and arrays, and the migrations from older formats."""

from typing import Any

import numpy as np

from isojax._src.adapters import host_noise
from isojax._src.adapters.fitted import Fitted, Piece
from isojax._src.adapters.host_noise import Field
from isojax._src.adapters.host_outliers import Judge
from isojax._src.losses.base import BUILDERS, Loss
from isojax._src.losses.custom import custom
from isojax._src.tables.host_codings import Coding

FORMAT_VERSION = 3
State = dict[str, Any]
_RECORDS = list, Piece, Coding, Judge


def _plain(value: Any) -> Any:
    """Our own records as dictionaries, so that a pickle names no private class."""
    if hasattr(value, "_asdict"):
        return {name: _plain(field) for name, field in value._asdict().items()}
    is_records = isinstance(value, list) and value and isinstance(value[0], _RECORDS)
    return [_plain(each) for each in value] if is_records else value


def stored(attributes: State) -> State:
    """A loss object is stored as the public call that builds it."""
    state = dict(attributes, format_version=FORMAT_VERSION)
    if isinstance(state["loss"], Loss):
        state["loss"] = state["loss"].recipe()
    return state | {name: _plain(state[name]) for name in _RESTORE if name in state}


def _fitted(fields: State) -> Fitted:
    pieces = [[Piece(**piece) for piece in group] for group in fields["pieces"]]
    return Fitted(**fields)._replace(pieces=pieces)


def _judge(fields: State) -> Judge:
    return Judge(**fields)._replace(reach=fields["reach"] and Field(**fields["reach"]))


_RESTORE: dict[str, Any] = {
    "_fitted": _fitted,
    "_judges": lambda judges: [*map(_judge, judges)],
    "_codings": lambda codings: [Coding(**coding) for coding in codings],
}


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
    if parts := old["_parts"]:
        pieces = [part._fitted.pieces[0][0] for part in parts]
    else:
        knots = (state["X_thresholds_"], state["y_thresholds_"]), old["_other_knots"]
        plain, centred = knots[::-1] if old["_is_centered"] else knots
        pieces = [
            Piece(plain, centred, state["value_"], state["lower_bound_"], state["converged_"])
        ]
    rises, low, high = (np.atleast_1d(state[k]) for k in ("increasing_", "X_min_", "X_max_"))
    levels = np.array([part.quantile for part in parts]) if parts else None
    directions = tuple(rises.tolist())
    state["_fitted"] = Fitted(directions, low, high, np.zeros((1, 0)), levels, [pieces])
    state["_codings"] = [Coding()] * len(directions)
    if reach is not None:
        state["_judges"] = [Judge("residual", host_noise.constant(reach, len(directions)))]


def restored(state: State) -> State:
    state = dict(state)
    version = state.pop("format_version", None)
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This estimator was stored in format {version}, and this release of isojax reads "
            f"formats 1 to {FORMAT_VERSION}. Upgrade isojax."
        )
    state |= {name: restore(state[name]) for name, restore in _RESTORE.items() if name in state}
    for migrate in (_from_format_1, _from_format_2)[version - 1 :]:
        migrate(state)
    if isinstance(state["loss"], tuple):
        name, arguments = state["loss"]
        state["loss"] = (BUILDERS | {"custom": custom})[name](**arguments)
    return state
