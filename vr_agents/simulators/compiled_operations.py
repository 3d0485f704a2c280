"""`Operations` on a compiled game, which never return to Python."""

import math
from typing import NamedTuple

from vr_agents.model.heads import Head, consult, is_filled
from vr_agents.model.network import best_output
from vr_agents.simulators.chance import has_drawn, seed_frame
from vr_agents.simulators.protocol import NONE, SCRATCH, Scenario
from vr_envs.core import kernel
from vr_envs.core.frame import NO_ACTION, Floats, Frame, Mask, Observation, Records, copy_frame, run_of
from vr_envs.core.linking import Constants
from vr_envs.core.stepping import deal, settle
from vr_envs.jit import inlined
from vr_envs.jit.intrinsics import copy_record, signed

CALLS_PYTHON = False


class GameHandle(NamedTuple):
    """The simulator as compiled code sees it. It has one slot, whose game is `frame`."""

    config: Records  # (1,)
    kernel: kernel.Kernel
    constants: Constants
    real: Frame
    root_mask: Mask  # Part of `real`.
    frame: Frame
    mask: Mask  # Part of `frame`.
    actions: Floats  # (rows, parts), with no rows where actions are listed
    network: Head | None  # The rollout policy. numba drops the branches for an argument that is None.


@inlined
def slots(game: GameHandle) -> int:
    return 1


@inlined
def root_mover(game: GameHandle) -> int:
    return run_of(game.real).mover


@inlined
def begin(game: GameHandle, seed: int, forget: bool) -> None:
    """A game keeps nothing between decisions."""


@inlined
def show_root(game: GameHandle, features: Observation) -> tuple[int, bool]:
    if len(features):
        kernel.observe(game.kernel, game.real, run_of(game.real).mover, features)
    return run_of(game.real).key, True


@inlined
def restart(game: GameHandle, slot: int, chance: Scenario) -> None:
    copy_frame(game.frame, game.real)
    seed_frame(game.config[0], game.kernel, game.frame, chance)


@inlined
def save(game: GameHandle, frames: Frame, row: int) -> None:
    copy_frame(frames[row], game.frame)


@inlined
def load(game: GameHandle, frames: Frame, row: int) -> None:
    copy_frame(game.frame, frames[row])


@inlined
def mover(game: GameHandle, slot: int) -> int:
    return run_of(game.frame).mover


@inlined
def steps(game: GameHandle, slot: int) -> int:
    return run_of(game.frame).step


@inlined
def drew(game: GameHandle, slot: int, chance: Scenario) -> bool:
    return has_drawn(game.frame, chance[0])


@inlined
def key(game: GameHandle, slot: int) -> int:
    return run_of(game.frame).key


@inlined
def look(game: GameHandle, slot: int) -> None:
    kernel.refresh_mask(game.kernel, game.frame)


@inlined
def show(game: GameHandle, slot: int, features: Observation) -> None:
    kernel.observe(game.kernel, game.frame, run_of(game.frame).mover, features)


@inlined
def _networks_choice(game: GameHandle, network: Head | None) -> float:
    if network is not None and is_filled(network):
        look(game, 0)
        show(game, 0, network.features[0])
        consult(network)
        return float(best_output(network.network, game.mask))
    return NO_ACTION


@inlined
def _as_index(game: GameHandle, action: float) -> int:
    if len(game.actions) == 0:
        return signed(action)
    game.actions[SCRATCH, 0] = action
    return SCRATCH


@inlined
def _as_number(game: GameHandle, action: int) -> float:
    return game.actions[action, 0] if len(game.actions) else float(action)


@inlined
def choose(game: GameHandle, slot: int) -> int:
    action = _networks_choice(game, game.network)
    return _as_index(
        game, kernel.choose(game.kernel, game.frame, game.constants) if math.isnan(action) else action
    )


@inlined
def is_legal(game: GameHandle, slot: int) -> bool:
    return True


@inlined
def step(game: GameHandle, slot: int, action: int) -> None:
    kernel.play(game.kernel, game.frame, game.constants, _as_number(game, action), 1)


@inlined
def timed_out(game: GameHandle, slot: int) -> bool:
    """Its callers count the steps."""
    return False


@inlined
def step_by_policy(game: GameHandle, slot: int) -> None:
    kernel.play(game.kernel, game.frame, game.constants, _networks_choice(game, game.network), 1)


@inlined
def play_out(game: GameHandle) -> bool:
    return _play_out(game, game.network)


@inlined
def _play_out(game: GameHandle, network: Head | None) -> bool:
    if network is not None and is_filled(network):
        return False
    kernel.play(game.kernel, game.frame, game.constants, NO_ACTION, game.config[0].horizon - steps(game, 0))
    return True


@inlined
def reward(game: GameHandle, slot: int, player: int) -> float:
    return run_of(game.frame).outcome.reward[player]


@inlined
def luck(game: GameHandle, slot: int, player: int) -> float:
    return run_of(game.frame).outcome.luck[player]


@inlined
def reward_scale(game: GameHandle) -> float:
    return 1.0


@inlined
def afterstate(game: GameHandle, action: int, features: Observation) -> bool:
    return False


@inlined
def reset(game: GameHandle, starts: Frame, seed: int, seat: int) -> None:
    """`starts` holds the blank frame. With a `seat` of `NONE`, that keeps its own."""
    run = run_of(game.real)
    copy_frame(game.real, starts[0])
    run.seat = run.seat if seat == NONE else seat
    deal(game.kernel, game.real, game.constants, seed, False)
    settle(game.kernel, game.real, game.constants)
    copy_record(run_of(game.frame).outcome, run.outcome)


@inlined
def advance(game: GameHandle, action: int) -> None:
    kernel.play(game.kernel, game.real, game.constants, _as_number(game, action), 1)
    kernel.refresh_mask(game.kernel, game.real)
    copy_record(run_of(game.frame).outcome, run_of(game.real).outcome)


@inlined
def choose_at_root(game: GameHandle, seed: int) -> int:
    restart(game, 0, (seed, seed, seed, False))
    return choose(game, 0)


@inlined
def call(game: GameHandle, function: int, argument: int) -> int:
    """What needs Python takes the Python path."""
    return 0
