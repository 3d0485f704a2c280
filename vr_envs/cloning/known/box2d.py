"""Box2D. A world cannot be copied, so each clone builds it again from its bodies, fixtures and joints.

Its solver's last impulses and its bodies' time at rest cannot be read, so a clone is close, and not exact.
"""

import copy
import functools
from types import SimpleNamespace
from typing import Any

from vr_envs.cloning.errors import CloneError
from vr_envs.cloning.known.classes import module_of

_BODY = ("type", "position", "angle", "linearVelocity", "angularVelocity", "linearDamping", "angularDamping")
_BODY_FLAGS = ("awake", "fixedRotation", "bullet", "active", "gravityScale")
_FIXTURE = ("shape", "density", "friction", "restitution")
_WORLD = ("warmStarting", "continuousPhysics", "subStepping", "autoClearForces")
_CALLBACKS = ("contactListener", "contactFilter", "destructionListener")
_SWIGS_OWN = ("this", "_b2World__data")


def _base_of(value: Any) -> Any:
    """Box2D's own class, or None."""
    kind: Any = type(value)
    return _base_of_class(kind)


@functools.lru_cache(maxsize=4096)
def _base_of_class(kind: type) -> Any:
    return next((base for base in kind.__mro__ if module_of(base).startswith("Box2D")), None)


def is_part(value: Any) -> bool:
    return _base_of(value) is not None


class _World:
    """Definitions, in the order in which the world's own parts were made."""

    def __init__(self, world: Any) -> None:
        import Box2D

        self.original, self._bodies = world, []
        for body in world.bodies:
            definition = Box2D.b2BodyDef(**{name: getattr(body, name) for name in (*_BODY, *_BODY_FLAGS)})
            definition.allowSleep = body.sleepingAllowed
            fixtures = [
                (
                    one,
                    Box2D.b2FixtureDef(
                        filter=one.filterData, isSensor=one.sensor, **{n: getattr(one, n) for n in _FIXTURE}
                    ),
                )
                for one in body.fixtures
            ]
            self._bodies.append((body, definition, fixtures))
        self._joints = [(joint, self._define(joint, Box2D)) for joint in world.joints]
        parts = [
            *world.bodies,
            *world.joints,
            *(one for _, _, fixtures in self._bodies for one, _ in fixtures),
        ]
        self.labelled = [part for part in parts if part.userData is not None]
        self.touching = [(one.fixtureA, one.fixtureB) for one in world.contacts if one.touching]

    @staticmethod
    def _define(joint: Any, package: Any) -> Any:
        if not isinstance(joint, package.b2RevoluteJoint):
            raise CloneError(f"cannot copy Box2D's {type(joint).__name__}, but only revolute joints")
        return package.b2RevoluteJointDef(
            localAnchorA=joint.GetLocalAnchorA(),
            localAnchorB=joint.GetLocalAnchorB(),
            referenceAngle=joint.GetReferenceAngle(),
            enableLimit=joint.limitEnabled,
            lowerAngle=joint.lowerLimit,
            upperAngle=joint.upperLimit,
            enableMotor=joint.motorEnabled,
            motorSpeed=joint.motorSpeed,
            maxMotorTorque=joint.GetMaxMotorTorque(),
            collideConnected=joint.collideConnected,
        )

    def build(self, copies: dict[int, Any]) -> Any:
        """`copies` gets each part's, by its hash, which is its address."""
        original = self.original
        world = type(original)(gravity=original.gravity, doSleep=original.GetAllowSleeping())
        for name in _WORLD:
            setattr(world, name, getattr(original, name))
        for body, definition, fixtures in self._bodies:
            twin = copies[hash(body)] = world.CreateBody(definition)
            for fixture, its_definition in fixtures:
                copies[hash(fixture)] = twin.CreateFixture(its_definition)
            if definition.type:  # Fixtures moved its centre of mass, and with that its velocity.
                twin.linearVelocity = definition.linearVelocity
        for joint, definition in self._joints:
            definition.bodyA, definition.bodyB = copies[hash(joint.bodyA)], copies[hash(joint.bodyB)]
            copies[hash(joint)] = world.CreateJoint(definition)
        return world


class Blueprint:
    """Of all the Box2D objects that an env holds."""

    def __init__(self, parts: list[Any]) -> None:
        self._parts = [(part, _base_of(part)) for part in parts]
        self._worlds = [_World(part) for part, base in self._parts if base.__name__ == "b2World"]

    def build(self, memo: dict[int, Any]) -> None:
        """Put a copy of each in `deepcopy`'s memo."""
        copies = memo[id(self)] = {}
        for world in self._worlds:
            memo[id(world.original)] = world.build(copies)
        for part, base in self._parts:
            if base.__name__ == "b2Vec2":
                memo[id(part)] = part.copy()
            elif base.__name__.endswith(("Listener", "Callback", "ContactFilter")):
                base.__init__(memo.setdefault(id(part), object.__new__(type(part))))
            elif base.__name__.endswith(("Body", "Fixture", "Joint")):
                memo[id(part)] = copies.get(hash(part))  # None if it was destroyed.
            else:
                memo.setdefault(id(part), part)  # Shapes and definitions, which a world only reads.
        for part, _ in self._parts:
            if (twin := memo[id(part)]) is not part and twin is not None:
                own = {name: value for name, value in vars(part).items() if name not in _SWIGS_OWN}
                vars(twin).update({name: copy.deepcopy(value, memo) for name, value in own.items()})
        for world in self._worlds:
            for part in world.labelled:
                copies[hash(part)].userData = copy.deepcopy(part.userData, memo)

    def find_contacts(self, memo: dict[int, Any]) -> None:
        """Once the clone is whole, its listener hears of the contacts that the original's has yet to."""
        copies = memo[id(self)]
        for world in self._worlds:
            twin = memo[id(world.original)]
            twin.Step(0, 0, 0)
            for name in _CALLBACKS:
                if (callback := getattr(world.original, name)) is not None:
                    setattr(twin, name, memo[id(callback)])
            was = {
                frozenset(map(hash, pair)): pair
                for pair in ([copies[hash(one)] for one in pair] for pair in world.touching)
            }
            pairs = [(one.fixtureA, one.fixtureB) for one in twin.contacts if one.touching]
            now = {frozenset(map(hash, pair)): pair for pair in pairs}
            for event, these, others in (("EndContact", was, now), ("BeginContact", now, was)):
                listener = twin.contactListener
                own = listener is not None and getattr(type(listener), event) is not getattr(
                    _base_of(listener), event
                )
                for key, (first, second) in these.items() if own else ():
                    if key not in others:
                        getattr(listener, event)(SimpleNamespace(fixtureA=first, fixtureB=second))
