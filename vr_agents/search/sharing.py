"""Which chance a simulation gets: common random numbers and antithetic pairs."""

from vr_agents.search.tree import Tree
from vr_envs.core.chance import mix
from vr_envs.core.compiling import inlined

CRN_MODES = ("off", "stream", "state", "aligned")
OFF, STREAM, STATE, ALIGNED = range(4)


@inlined
def scenario(tree: Tree, root_edge: int) -> tuple[int, int, int, bool]:
    """The chance for this root action's next visit.

    Returns the seed for the first `crn_depth` steps, the seed for the rest, a seed that no other action
    shares, and whether to mirror them.
    """
    control = tree.control[0]
    visit = tree.edges[root_edge].visits
    shared = mix(control.seed, visit // 2 if control.antithetic else visit)
    own = mix(mix(shared, -1), root_edge)
    mirrored = control.antithetic != 0 and visit % 2 == 1
    if control.crn == OFF:
        return own, own, own, mirrored
    return (own if control.crn_depth > 0 else shared), shared, own, mirrored
