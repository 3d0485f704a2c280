"""All that the loop may ask of a simulator, which is each one's first argument.

Each is a function of `compiled_simulator` in compiled code, and a method of `PythonSimulator` otherwise.
The loop also reads a simulator's `root_mask`, `mask`, `paths` and `leaves`.
"""

from collections.abc import Callable
from typing import Any

from vr_agents.search import compiled_simulator
from vr_agents.search.python_simulator import PythonSimulator
from vr_envs.core.compiling import two_way


def _operation(name: str) -> Callable[..., Any]:
    return two_way(getattr(PythonSimulator, name), getattr(compiled_simulator, name))


slots = _operation("slots")
"""How many simulations can be under way at once."""

root_mover = _operation("root_mover")

begin = _operation("begin")
"""`(tree, budget, forget)`: a decision begins, and the root has its edges."""

show_root = _operation("show_root")
"""`(features) -> (key, visible)`: the root for the learners. It writes `features` if it is visible."""

restart = _operation("restart")
"""`(tree, slot, scenario)`: a fresh copy of the real env, with that chance."""

mover = _operation("mover")
"""`(slot)`: who is to move, or `GAME_OVER`."""

key = _operation("key")
"""`(slot)`: a hash of what the mover knows."""

look = _operation("look")
"""`(slot)`: bring `mask` up to date."""

show = _operation("show")
"""`(slot, features)`: write the mover's observation."""

choose = _operation("choose")
"""`(slot)`: the rollout policy's action, or -1 if it cannot be asked."""

step = _operation("step")
"""`(slot, action)`"""

write_gains = _operation("write_gains")
"""`(slot, rewards, luck)`: each player's, from the last step."""

evaluate = _operation("evaluate")
"""`(tree, memory, batch)`: fill in the row after each slot's last decision, from a rollout or a value."""

calibrate = _operation("calibrate")
"""`(tree)`: refit the control variate's coefficient if need be, and return the one for lessons."""
