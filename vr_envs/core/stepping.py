"""What a real episode does with a kernel: begin, take an action, ask a heuristic, become a clone."""

from vr_envs.core.frame import EVERY_SEAT, GAME_OVER, NO_ACTION, Frame, copy_frame, mask_of, run_of, seed_run
from vr_envs.core.kernel import Kernel, choose, play, redeal, refresh_mask, start
from vr_envs.core.linking import Constants
from vr_envs.jit import compiled
from vr_envs.jit.intrinsics import signed


@compiled
def deal(kernel: Kernel, frame: Frame, constants: Constants, seed: int, mirrored: bool) -> None:
    seed_run(run_of(frame), seed, mirrored, False)
    start(kernel, frame, constants)


@compiled
def hold_open(frame: Frame, seat: int) -> None:
    """If opponents ended the game before `seat` could move, leave it one forced step to collect its reward.

    Gymnasium cannot end an episode in `reset`, and dealing again would bias returns.
    """
    if run_of(frame).mover == GAME_OVER:
        run_of(frame).mover = seat
        mask = mask_of(frame)
        if len(mask):
            mask[len(mask) - 1] = 1


@compiled
def settle(kernel: Kernel, frame: Frame, constants: Constants) -> None:
    """Play opponents' moves up to the first decision."""
    play(kernel, frame, constants, NO_ACTION, 0)
    refresh_mask(kernel, frame)
    if run_of(frame).seat != EVERY_SEAT:
        hold_open(frame, run_of(frame).seat)


@compiled
def take_action(kernel: Kernel, frame: Frame, constants: Constants, action: float) -> bool:
    """Play an action from the action space; if it is masked, the highest-numbered legal one.

    Returns whether it was masked.
    """
    mask = mask_of(frame)
    masked = len(mask) > 0 and mask[signed(action)] == 0
    if masked:
        action = len(mask) - 1
        while action > 0 and mask[signed(action)] == 0:
            action -= 1
    play(kernel, frame, constants, action, 1)
    refresh_mask(kernel, frame)
    return masked


@compiled
def consult(kernel: Kernel, real: Frame, frame: Frame, constants: Constants, seed: int) -> float:
    """What the kernel's policy would do in `real`, flipping its coins by `seed`. `frame` is scratch space."""
    copy_frame(frame, real)
    run = run_of(frame)
    run.own_coins, run.keyed_by_state, run.shared_from = False, False, -1
    seed_run(run, seed, False, False)
    return choose(kernel, frame, constants)


@compiled
def replace_future(kernel: Kernel, frame: Frame, seed: int, hidden: bool) -> None:
    """Replace all chance that the mover has not seen."""
    if hidden and run_of(frame).mover != GAME_OVER:
        redeal(kernel, frame, seed, False)
    seed_run(run_of(frame), seed, False, False)
