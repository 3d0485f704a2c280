"""Playing on by the rollout policy."""

from typing import Any

from vr_agents.simulators.chance import scenario
from vr_agents.simulators.protocol import (
    PLAY_OUT,
    Handle,
    as_action,
    env,
    portable,
    root_mover,
    slots,
)
from vr_envs.core.frame import GAME_OVER, Floats, Records
from vr_envs.jit import inlined


@portable
def roll_out(simulator: Handle, batch: int, gains: Records) -> None:
    """Each slot's discounted rewards and luck, from where it stands to the horizon."""
    roll_out_with(simulator, batch, gains, _play_out, _play_out, 0)


@inlined
def _play_out(simulator: Handle, slot: int, context: Any) -> int:
    return PLAY_OUT


@portable
def roll_out_with(
    simulator: Handle, batch: int, gains: Records, advise: Any, watch: Any, context: Any
) -> None:
    """`roll_out`, where `advise` may name each action, and `watch` sees each step.

    Both take `(simulator, slot, context)`. Slots move in lockstep, so that a network serves them all at once.
    """
    config, weight, running = simulator.config[0], 1.0, True
    for slot in range(batch):
        for player in range(config.players):
            gains[slot].reward[player] = gains[slot].luck[player] = 0.0
    while running:
        running = False
        for slot in range(batch):
            status = env.status(simulator, slot)
            if status.mover == GAME_OVER or status.steps >= config.horizon:
                continue
            env.step(simulator, slot, advise(simulator, slot, context))
            running, outcome = True, env.outcome(simulator, slot)
            for player in range(config.players):
                gains[slot].reward[player] += weight * outcome.reward[player]
                gains[slot].luck[player] += weight * outcome.luck[player]
            watch(simulator, slot, context)
        weight *= config.gamma
    for slot in range(batch):
        config.cut_short += env.status(simulator, slot).mover != GAME_OVER


@portable
def sample(
    simulator: Handle,
    gains: Records,
    actions: Any,
    chance: tuple[int, int, int],
    coefficient: float,
    out: Floats,
) -> None:
    """The root mover's returns when `actions` are played, and then the rollout policy.

    `chance` is a seed, the candidate, and the first of its visits.
    """
    config, player = simulator.config[0], root_mover(simulator)
    for start in range(0, len(out), slots(simulator)):
        batch, weight = min(slots(simulator), len(out) - start), 1.0
        for slot in range(batch):
            env.restart(simulator, slot, scenario(config, chance[0], chance[1], chance[2] + start + slot, 0))
            out[start + slot], weight = 0.0, 1.0
            for turn in range(min(len(actions), config.horizon)):
                if env.status(simulator, slot).mover != GAME_OVER:
                    env.step(simulator, slot, as_action(simulator, actions[turn]))
                    outcome = env.outcome(simulator, slot)
                    out[start + slot] += weight * (
                        outcome.reward[player] + coefficient * outcome.luck[player]
                    )
                weight *= config.gamma
        roll_out(simulator, batch, gains)
        for slot in range(batch):
            out[start + slot] += weight * (
                gains[slot].reward[player] + coefficient * gains[slot].luck[player]
            )
