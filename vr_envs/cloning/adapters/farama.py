"""The wrappers and the envs that come with Gymnasium and PettingZoo."""

from typing import Any

from vr_envs.cloning.adapters.registry import Adapter
from vr_envs.cloning.stepping.pettingzoo_wrappers import PASSING_ON
from vr_envs.support.classes import is_a

_RECORDERS = {"RecordVideo", "RenderCollection", "HumanRendering"}
_PASSIVE_STEPS = {
    "Wrapper",
    "ObservationWrapper",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "FrameStackObservation",
    "TimeAwareObservation",
    "AddRenderObservation",
}
_OPEN_BOARDS = tuple(f"pettingzoo.classic.{name}." for name in ("tictactoe", "connect_four", "chess", "go"))


def _checks_done(layer: Any) -> dict[str, Any]:
    """The checker would check the first step of every clone."""
    checks = is_a(layer, "gymnasium.", {"PassiveEnvChecker"})
    return {"checked_step": True, "checked_data_reuse": True} if checks else {}


GYMNASIUM = Adapter(
    "gymnasium.",
    passive_steps=_RECORDERS | _PASSIVE_STEPS,
    only_records=lambda layer: is_a(layer, "gymnasium.", _RECORDERS),
    blank_attributes=_checks_done,
    hides_nothing=lambda env: type(env).__module__.startswith("gymnasium.envs.classic_control."),
)
PETTINGZOO = Adapter(
    "pettingzoo.",
    passive_steps={"RecordVideo", *PASSING_ON},
    only_records=lambda layer: is_a(layer, "pettingzoo.", {"RecordVideo"}),
    hides_nothing=lambda env: type(env).__module__.startswith(_OPEN_BOARDS),
)
