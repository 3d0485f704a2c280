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


class Table(NamedTuple):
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
def slots(table: Table) -> int:
    return 1


@inlined
def root_mover(table: Table) -> int:
    return run_of(table.real).mover


@inlined
def begin(table: Table, seed: int, forget: bool) -> None:
    """A game keeps nothing between decisions."""


@inlined
def show_root(table: Table, features: Observation) -> tuple[int, bool]:
    if len(features):
        kernel.observe(table.kernel, table.real, run_of(table.real).mover, features)
    return run_of(table.real).key, True


@inlined
def restart(table: Table, slot: int, chance: Scenario) -> None:
    copy_frame(table.frame, table.real)
    seed_frame(table.config[0], table.kernel, table.frame, chance)


@inlined
def save(table: Table, frames: Frame, row: int) -> None:
    copy_frame(frames[row], table.frame)


@inlined
def load(table: Table, frames: Frame, row: int) -> None:
    copy_frame(table.frame, frames[row])


@inlined
def mover(table: Table, slot: int) -> int:
    return run_of(table.frame).mover


@inlined
def steps(table: Table, slot: int) -> int:
    return run_of(table.frame).step


@inlined
def drew(table: Table, slot: int, chance: Scenario) -> bool:
    return has_drawn(table.frame, chance[0])


@inlined
def key(table: Table, slot: int) -> int:
    return run_of(table.frame).key


@inlined
def look(table: Table, slot: int) -> None:
    kernel.refresh_mask(table.kernel, table.frame)


@inlined
def show(table: Table, slot: int, features: Observation) -> None:
    kernel.observe(table.kernel, table.frame, run_of(table.frame).mover, features)


@inlined
def _networks_choice(table: Table, network: Head | None) -> float:
    if network is not None and is_filled(network):
        look(table, 0)
        show(table, 0, network.features[0])
        consult(network)
        return float(best_output(network.network, table.mask))
    return NO_ACTION


@inlined
def _as_index(table: Table, action: float) -> int:
    if len(table.actions) == 0:
        return signed(action)
    table.actions[SCRATCH, 0] = action
    return SCRATCH


@inlined
def _as_number(table: Table, action: int) -> float:
    return table.actions[action, 0] if len(table.actions) else float(action)


@inlined
def choose(table: Table, slot: int) -> int:
    action = _networks_choice(table, table.network)
    return _as_index(
        table, kernel.choose(table.kernel, table.frame, table.constants) if math.isnan(action) else action
    )


@inlined
def is_legal(table: Table, slot: int) -> bool:
    return True


@inlined
def step(table: Table, slot: int, action: int) -> None:
    kernel.play(table.kernel, table.frame, table.constants, _as_number(table, action), 1)


@inlined
def timed_out(table: Table, slot: int) -> bool:
    """Its callers count the steps."""
    return False


@inlined
def step_by_policy(table: Table, slot: int) -> None:
    kernel.play(table.kernel, table.frame, table.constants, _networks_choice(table, table.network), 1)


@inlined
def play_out(table: Table) -> bool:
    return _play_out(table, table.network)


@inlined
def _play_out(table: Table, network: Head | None) -> bool:
    if network is not None and is_filled(network):
        return False
    kernel.play(
        table.kernel, table.frame, table.constants, NO_ACTION, table.config[0].horizon - steps(table, 0)
    )
    return True


@inlined
def reward(table: Table, slot: int, player: int) -> float:
    return run_of(table.frame).outcome.reward[player]


@inlined
def luck(table: Table, slot: int, player: int) -> float:
    return run_of(table.frame).outcome.luck[player]


@inlined
def reward_scale(table: Table) -> float:
    return 1.0


@inlined
def afterstate(table: Table, action: int, features: Observation) -> bool:
    return False


@inlined
def reset(table: Table, starts: Frame, seed: int, seat: int) -> None:
    """`starts` holds the blank frame. With a `seat` of `NONE`, that keeps its own."""
    run = run_of(table.real)
    copy_frame(table.real, starts[0])
    run.seat = run.seat if seat == NONE else seat
    deal(table.kernel, table.real, table.constants, seed, False)
    settle(table.kernel, table.real, table.constants)
    copy_record(run_of(table.frame).outcome, run.outcome)


@inlined
def advance(table: Table, action: int) -> None:
    kernel.play(table.kernel, table.real, table.constants, _as_number(table, action), 1)
    kernel.refresh_mask(table.kernel, table.real)
    copy_record(run_of(table.frame).outcome, run_of(table.real).outcome)


@inlined
def choose_at_root(table: Table, seed: int) -> int:
    restart(table, 0, (seed, seed, seed, False))
    return choose(table, 0)


@inlined
def call(table: Table, function: int, argument: int) -> int:
    """What needs Python takes the Python path."""
    return 0
