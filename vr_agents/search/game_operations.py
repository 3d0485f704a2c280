"""`Operations` on a compiled game, which never return to Python."""

from typing import NamedTuple

from vr_agents.model.network import best_output
from vr_agents.search.compiled_guides import Guides, consult, is_filled, set_priors, value_of
from vr_agents.search.root import favour_likely_arms
from vr_agents.search.sharing import Scenario, has_drawn, scenario, seed_frame
from vr_agents.search.tree import NO_NODE, ROOT, Tree, add_edges
from vr_envs.core import kernel
from vr_envs.core.compiling import compiled, inlined
from vr_envs.core.frame import (
    GAME_OVER,
    NO_ACTION,
    Floats,
    Frame,
    Mask,
    Observation,
    Record,
    Records,
    copy_frame,
    run_of,
)
from vr_envs.core.intrinsics import signed
from vr_envs.core.linking import Constants

CALLS_PYTHON = False


class Table(NamedTuple):
    """The simulator as compiled code sees it. It has one slot, whose game is `frame`."""

    kernel: kernel.Kernel
    constants: Constants
    real: Frame
    root_mask: Mask  # Part of `real`.
    frame: Frame
    mask: Mask  # Part of `frame`.
    paths: Records
    leaves: Records
    guides: Guides | None  # numba drops the branches for None in a function that takes it as an argument.


@inlined
def slots(table: Table) -> int:
    return 1


@inlined
def root_mover(table: Table) -> int:
    return run_of(table.real).mover


@inlined
def begin(table: Table, tree: Tree, budget: int, forget: bool) -> None:
    _begin(table, table.guides, tree, budget)


@inlined
def _begin(table: Table, guides: Guides | None, tree: Tree, budget: int) -> None:
    if guides is not None and is_filled(guides.prior):
        show_root(table, guides.features[0])
        set_priors(guides.prior, guides.features, table.root_mask, tree, ROOT)
        favour_likely_arms(tree, budget)


@inlined
def show_root(table: Table, features: Observation) -> tuple[int, bool]:
    if len(features):
        kernel.observe(table.kernel, table.real, run_of(table.real).mover, features)
    return run_of(table.real).key, True


@inlined
def restart(table: Table, tree: Tree, slot: int, chance: Scenario) -> None:
    copy_frame(table.frame, table.real)
    seed_frame(tree.control[0], table.kernel, table.frame, chance)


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
def choose(table: Table, slot: int) -> int:
    return _choose(table, table.guides)


@inlined
def _choose(table: Table, guides: Guides | None) -> int:
    if guides is not None and is_filled(guides.policy):
        look(table, 0)
        show(table, 0, guides.features[0])
        consult(guides.policy, guides.features)
        return best_output(guides.policy.network, table.mask)
    return signed(kernel.choose(table.kernel, table.frame, table.constants))


@inlined
def step(table: Table, slot: int, action: float) -> None:
    kernel.play(table.kernel, table.frame, table.constants, action, 1)


@inlined
def step_by_policy(table: Table, slot: int) -> None:
    _step_by_policy(table, table.guides)


@inlined
def _step_by_policy(table: Table, guides: Guides | None) -> None:
    action = NO_ACTION
    if guides is not None and is_filled(guides.policy):
        action = choose(table, 0)
    step(table, 0, action)


@inlined
def reward(table: Table, slot: int, player: int) -> float:
    return run_of(table.frame).outcome.reward[player]


@inlined
def luck(table: Table, slot: int, player: int) -> float:
    return run_of(table.frame).outcome.luck[player]


@inlined
def _write_gains(table: Table, row: Record) -> None:
    run = run_of(table.frame)
    for player in range(run.players):
        row.reward[player], row.luck[player] = run.outcome.reward[player], run.outcome.luck[player]


@inlined
def evaluate(table: Table, tree: Tree, batch: int) -> None:
    _evaluate(table, table.guides, tree, table.paths[0, table.leaves[0].depth])


@inlined
def _evaluate(table: Table, guides: Guides | None, tree: Tree, row: Record) -> None:
    control, run = tree.control[0], run_of(table.frame)
    if guides is None:
        _roll_out(table, guides, control, row)
        return
    player, value = run.mover, 0.0
    if player != GAME_OVER and (is_filled(guides.prior) or is_filled(guides.value)):
        look(table, 0)
        show(table, 0, guides.features[0])
        added = table.leaves[0].added
        if is_filled(guides.prior) and added != NO_NODE and add_edges(tree, added, table.mask):
            set_priors(guides.prior, guides.features, table.mask, tree, added)
        if is_filled(guides.value):
            value = (1 - guides.rollout_share) * value_of(guides.value, guides.features, table.mask)
    if guides.rollout_share > 0:
        _roll_out(table, guides, control, row)
    for seat in range(run.players):  # With several players, what the mover gains the others lose.
        rolled = (row.reward[seat], row.luck[seat]) if guides.rollout_share > 0 else (0.0, 0.0)
        row.reward[seat] = guides.rollout_share * rolled[0] + (
            value if seat == player else -value / max(run.players - 1, 1)
        )
        row.luck[seat] = guides.rollout_share * rolled[1]


@inlined
def _roll_out(table: Table, guides: Guides | None, control: Record, row: Record) -> None:
    run = run_of(table.frame)
    if guides is not None and is_filled(guides.policy):
        _roll_out_by_network(table, control, row)
    else:
        kernel.play(table.kernel, table.frame, table.constants, NO_ACTION, control.horizon - run.step)
        _write_gains(table, row)
    control.cut_short += run.mover != GAME_OVER


@inlined
def _roll_out_by_network(table: Table, control: Record, row: Record) -> None:
    run, weight = run_of(table.frame), 1.0
    for player in range(run.players):
        row.reward[player] = row.luck[player] = 0.0
    while run.mover != GAME_OVER and run.step < control.horizon:
        step_by_policy(table, 0)
        for player in range(run.players):
            row.reward[player] += weight * run.outcome.reward[player]
            row.luck[player] += weight * run.outcome.luck[player]
        weight *= control.gamma


@inlined
def calibrate(table: Table, tree: Tree) -> float:
    """The game's own constant stands."""
    return tree.control[0].coefficient


@compiled
def sample(table: Table, tree: Tree, actions: Floats, candidate: int, first_visit: int, out: Floats) -> None:
    control, row = tree.control[0], table.paths[0, 0]
    player, given = root_mover(table), min(len(actions), control.horizon)
    for index in range(len(out)):
        restart(table, tree, 0, scenario(tree, candidate, first_visit + index))
        out[index], weight = 0.0, 1.0
        for turn in range(given + 1):
            if turn < given:
                step(table, 0, actions[turn])
                _write_gains(table, row)
            else:
                _roll_out(table, table.guides, control, row)
            out[index] += weight * (row.reward[player] + control.coefficient * row.luck[player])
            weight *= control.gamma
