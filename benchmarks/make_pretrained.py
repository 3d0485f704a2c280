"""Makes the models that ship with the package, on one core each. Arguments choose some by name."""

import functools
import sys

from vr_agents import learn
from vr_agents.model import shipped
from vr_envs import make_aec

SECONDS, LONGER = 270, {"ludo-for-two": 570}

if __name__ == "__main__":
    for name in sys.argv[1:] or shipped.MODELS:
        env_id, env_kwargs, self_play = shipped.MODELS[name]
        env = functools.partial(make_aec, env_id) if self_play else env_id
        model = learn(env, env_kwargs=env_kwargs, seconds=LONGER.get(name, SECONDS))
        model.save(path := shipped.path_of(name))
        print(f"{name}: {model.curve['score'][-1]:.4g}, {path.stat().st_size:,} bytes", flush=True)
