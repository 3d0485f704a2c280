"""The `Operations` of a compiled game, which never return to Python."""

import math
from typing import NamedTuple

from vr_agents.model.heads import Head, consult, is_filled
from vr_agents.model.network import best_output
from vr_agents.simulators.chance import seed_frame
from vr_agents.simulators.protocol import AT_ROOT, NONE, PLAY_OUT, SCRATCH, Scenario, Status
from vr_envs.core import kernel
from vr_envs.core.frame import (
    NO_ACTION,
    Floats,
    Frame,
    Mask,
    Observation,
    Record,
    Records,
    copy_frame,
    has_drawn,
    run_of,
)
from vr_envs.core.linking import Constants
from vr_envs.core.stepping import deal, settle
from vr_envs.jit import inlined
from vr_envs.jit.intrinsics import signed

CALLS_PYTHON = False


class GameHandle(NamedTuple):
    """The backend as compiled code sees it. The root's game is `real`, and its one slot's is `frame`."""

    config: Records  # (1,)
    kernel: kernel.Kernel
    constants: Constants
    blank: Frame  # Real episodes begin from it.
    real: Frame
    root_mask: Mask  # It is part of `real`.
    frame: Frame
    mask: Mask  # It is part of `frame`.
    actions: Floats  # (rows, parts), with no rows where actions are listed
    network: Head | None  # It is the rollout policy. numba drops the branches for an argument that is None.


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
def reset(game: GameHandle, seed: int, seat: int) -> None:
    """With a `seat` of `NONE`, the blank frame keeps its own."""
    run = run_of(game.real)
    copy_frame(game.real, game.blank)
    run.seat = run.seat if seat == NONE else seat
    deal(game.kernel, game.real, game.constants, seed, False)
    settle(game.kernel, game.real, game.constants)


@inlined
def step(game: GameHandle, slot: int, action: int) -> None:
    frame, steps = game.real if slot == AT_ROOT else game.frame, 1
    if action >= 0:
        number = game.actions[action, 0] if len(game.actions) else float(action)
    else:
        number = _networks_choice(game, game.network)
        if action == PLAY_OUT and math.isnan(number):
            steps = game.config[0].horizon - run_of(frame).step
    kernel.play(game.kernel, frame, game.constants, number, steps)
    if slot == AT_ROOT:
        kernel.refresh_mask(game.kernel, frame)


@inlined
def _networks_choice(game: GameHandle, network: Head | None) -> float:
    if network is not None and is_filled(network):
        look(game, 0)
        show(game, 0, network.features[0])
        consult(network)
        return float(best_output(network.network, game.mask))
    return NO_ACTION


@inlined
def choose(game: GameHandle, slot: int, seed: int) -> int:
    if slot == AT_ROOT:
        restart(game, 0, (seed, seed, seed, False))
    action = _networks_choice(game, game.network)
    if math.isnan(action):
        action = kernel.choose(game.kernel, game.frame, game.constants)
    if len(game.actions) == 0:
        return signed(action)
    game.actions[SCRATCH, 0] = action
    return SCRATCH


@inlined
def status(game: GameHandle, slot: int) -> Status:
    """A game never truncates itself. Those who keep a time limit count its steps."""
    run = run_of(game.real if slot == AT_ROOT else game.frame)
    return Status(run.mover, run.step, False)


@inlined
def outcome(game: GameHandle, slot: int) -> Record:
    return run_of(game.real if slot == AT_ROOT else game.frame).outcome


@inlined
def show(game: GameHandle, slot: int, features: Observation) -> bool:
    frame = game.real if slot == AT_ROOT else game.frame
    if len(features):
        kernel.observe(game.kernel, frame, run_of(frame).mover, features)
    return True


@inlined
def look(game: GameHandle, slot: int) -> None:
    kernel.refresh_mask(game.kernel, game.frame)


@inlined
def key(game: GameHandle, slot: int) -> int:
    return run_of(game.real if slot == AT_ROOT else game.frame).key


@inlined
def drew(game: GameHandle, slot: int, chance: Scenario) -> bool:
    return has_drawn(game.frame, chance[0])
