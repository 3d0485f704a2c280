"""`SampleHiddenState`: hidden state from the mover's belief, with no model but the env's own draws."""

from vr_envs.cloning import adapters
from vr_envs.cloning.belief import checking
from vr_envs.cloning.belief.wrapper import SampleHiddenState

__all__ = ["SampleHiddenState"]

adapters.register(adapters.Adapter(f"{__name__}.", check=checking.check))
