"""OpenSpiel's games as envs, and its bots as players. It needs the `openspiel` extra."""

from vr_envs.support.checks import require_extra

require_extra("openspiel", "pyspiel")
