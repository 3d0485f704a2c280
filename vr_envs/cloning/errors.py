"""What goes wrong in other people's envs."""

from vr_envs.support.checks import InputError

HOOK_ADVICE = """Give the env save_state() and restore_state(state), or this method:
    def clone_with_rng(self, rng):
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _np_random=np.random.default_rng(rng))
        return twin  # after copying what step() changes. Draw all chance from self.np_random"""


class CloneError(InputError):
    """The env cannot be copied faithfully."""

    def __init__(self, cause: str, advice: str = HOOK_ADVICE) -> None:
        super().__init__(f"{cause}. {advice}" if advice else cause)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (str(self), ""), vars(self)


class PeekingWarning(UserWarning):
    """A planner's clones know something that its player cannot."""
