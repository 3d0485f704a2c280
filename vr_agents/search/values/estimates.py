"""Values and standard errors, with control variates (Veness et al., section 3.1)."""

from vr_envs.core.frame import Record
from vr_envs.jit import inlined
from vr_envs.jit.intrinsics import squared

ONLINE_FROM_VISITS = 50  # This is the paper's number. An earlier slope adds more noise than it removes.
_ROUNDING = 1e-12  # A variance this small beside the squared mean is only rounding.


@inlined
def add_sample(moments: Record, total: float, luck: float) -> None:
    """Welford's update, which stays accurate when returns are large beside their spread."""
    moments.count += 1
    weight = 1.0 / moments.count
    luck_gap = luck - moments.mean_luck
    moments.mean_return += (total - moments.mean_return) * weight
    moments.mean_luck += luck_gap * weight
    moments.luck_squares += luck_gap * (luck - moments.mean_luck)
    moments.cross_products += luck_gap * (total - moments.mean_return)


@inlined
def pool_moments(moments: Record, more: Record) -> float:
    """Add other samples (Chan et al.). Returns what the gap in means adds to the squared returns."""
    if more.count == 0:
        return 0.0
    share = more.count / (moments.count + more.count)
    gap, luck_gap = more.mean_return - moments.mean_return, more.mean_luck - moments.mean_luck
    weight = moments.count * share
    moments.count += more.count
    moments.mean_return += gap * share
    moments.mean_luck += luck_gap * share
    moments.luck_squares += more.luck_squares + luck_gap * luck_gap * weight
    moments.cross_products += more.cross_products + luck_gap * gap * weight
    return gap * gap * weight


@inlined
def coefficient(moments: Record, starting: float) -> float:
    """The starting constant until there are enough visits to estimate -Cov(return, luck) / Var(luck)."""
    # Luck that is the same in every sample, but for rounding, says nothing about the slope.
    varies = moments.luck_squares > _ROUNDING * moments.count * squared(moments.mean_luck)
    if moments.count >= ONLINE_FROM_VISITS and varies:
        return -moments.cross_products / moments.luck_squares
    return starting


@inlined
def estimate(moments: Record, starting: float) -> float:
    return moments.mean_return + coefficient(moments, starting) * moments.mean_luck


@inlined
def add_arm_sample(arm: Record, visit: int, paired: bool, total: float, luck: float) -> None:
    """The halves of an antithetic pair are not independent, so the error is measured over pairs."""
    if paired:
        if visit % 2 == 1:
            arm.held_return, arm.held_luck = total, luck
            return
        total, luck = (total + arm.held_return) / 2, (luck + arm.held_luck) / 2
    gap = total - arm.samples.mean_return
    add_sample(arm.samples, total, luck)
    arm.return_squares += gap * (total - arm.samples.mean_return)
