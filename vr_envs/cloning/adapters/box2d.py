"""Box2D. A world cannot be copied, so each clone builds it again from its bodies, fixtures and joints.

Its solver's last impulses and its bodies' time at rest cannot be read, so a clone is close, and not exact.
"""

import copy
import ctypes
import functools
from types import SimpleNamespace
from typing import Any

from vr_envs.cloning.adapters.registry import Adapter, Parts
from vr_envs.cloning.errors import CloneError
from vr_envs.support.classes import module_of

_BODY = ("type", "position", "angle", "linearVelocity", "angularVelocity", "linearDamping", "angularDamping")
_BODY_FLAGS = ("awake", "fixedRotation", "bullet", "active", "gravityScale")
_FIXTURE = ("shape", "density", "friction", "restitution")
_WORLD = ("warmStarting", "continuousPhysics", "subStepping", "autoClearForces")
_CALLBACKS = ("contactListener", "contactFilter", "destructionListener")
_SWIGS_OWN = ("this", "_b2World__data")
_VIEWS = ("position", "linearVelocity", "worldCenter", "localCenter", "transform")  # They follow their body.
_VALUES = {
    "b2Vec2": ("x", "y"),
    "b2Vec3": ("x", "y", "z"),
    "b2Rot": ("angle",),
    "b2Mat22": ("col1", "col2"),
    "b2Transform": ("position", "angle"),
    "b2AABB": ("lowerBound", "upperBound"),
    "b2MassData": ("mass", "center", "I"),
    "b2Filter": ("categoryBits", "maskBits", "groupIndex"),
}


def _base_of(value: Any) -> Any:
    """Box2D's own class, or None."""
    kind: Any = type(value)
    return _base_of_class(kind)


@functools.lru_cache(maxsize=4096)
def _base_of_class(kind: type) -> Any:
    return next((base for base in kind.__mro__ if module_of(base).startswith("Box2D")), None)


def _pending(body: Any) -> list[float]:
    """The force and torque applied since the last step. They have no getter, and follow the velocities."""
    return list((ctypes.c_float * 3).from_address(int(body.linearVelocity.this) + 12))


@functools.cache
def _require_readable_forces() -> None:
    import Box2D

    body = (world := Box2D.b2World()).CreateDynamicBody()
    body.ApplyForceToCenter((3, 5), True)
    body.ApplyTorque(7, True)
    if _pending(body) != [3, 5, 7]:
        raise CloneError(
            f"cannot read the forces on a body in this version of Box2D's {type(world).__name__}"
        )


def _mass_of(body: Any) -> tuple[float, ...]:
    return body.mass, body.inertia, *body.localCenter


def _views_of(part: Any) -> dict[str, Any]:
    """Of a body or a fixture: the objects that look into it."""
    if hasattr(part, "fixtures"):
        return {name: getattr(part, name) for name in _VIEWS}
    centre = {"pos": part.shape.pos} if hasattr(part.shape, "pos") else {}
    return {"shape": part.shape, "filterData": part.filterData} | centre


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
        _require_readable_forces()
        self.pushed = [(body, forces) for body in world.bodies if any(forces := _pending(body))]
        self.viewed = [part for part in parts if not isinstance(part, Box2D.b2Joint)]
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
            if _mass_of(twin) != _mass_of(body):  # It was set, and not worked out from the fixtures.
                twin.massData = body.massData
            if definition.type:  # Fixtures moved its centre of mass, and with that its velocity.
                twin.linearVelocity = definition.linearVelocity
        for joint, definition in self._joints:
            definition.bodyA, definition.bodyB = copies[hash(joint.bodyA)], copies[hash(joint.bodyB)]
            copies[hash(joint)] = world.CreateJoint(definition)
        return world


class Blueprint:
    """It describes all the Box2D objects that an env holds."""

    def __init__(self, parts: list[Any]) -> None:
        self._parts = [(part, _base_of(part)) for part in parts]
        self._worlds = [_World(part) for part, base in self._parts if base.__name__ == "b2World"]
        borrowed = any(
            not part.thisown and (base.__name__ in _VALUES or base.__name__.endswith("Shape"))
            for part, base in self._parts
        )
        self._views = {
            (int(view.this), _base_of(view)): (owner, name)
            for world in (self._worlds if borrowed else ())
            for owner in world.viewed
            for name, view in _views_of(owner).items()
        }

    def build(self, memo: dict[int, Any]) -> None:
        """Put a copy of each in `deepcopy`'s memo."""
        copies = memo[id(self)] = {}
        for world in self._worlds:
            memo[id(world.original)] = world.build(copies)
        for part, base in self._parts:
            if self._views and (view := self._views.get((int(part.this), base))):
                memo[id(part)] = _views_of(copies[hash(view[0])])[view[1]]
            elif base.__name__ in _VALUES:
                memo[id(part)] = twin = base()
                for name in _VALUES[base.__name__]:
                    setattr(twin, name, getattr(part, name))
            elif base.__name__.endswith(("Listener", "Callback", "ContactFilter")):
                base.__init__(memo.setdefault(id(part), object.__new__(type(part))))
            elif base.__name__.endswith(("Body", "Fixture", "Joint")):
                memo[id(part)] = copies.get(hash(part))  # It is None if the part was destroyed.
            else:
                memo.setdefault(id(part), part)  # Shapes and definitions, which a world only reads.
        for part, _ in self._parts:
            if (twin := memo[id(part)]) is not part and twin is not None:
                own = {name: value for name, value in vars(part).items() if name not in _SWIGS_OWN}
                vars(twin).update({name: copy.deepcopy(value, memo) for name, value in own.items()})
        for world in self._worlds:
            for part in world.labelled:
                copies[hash(part)].userData = copy.deepcopy(part.userData, memo)

    def finish(self, memo: dict[int, Any]) -> None:
        """Once the clone is whole, its listener hears of the contacts that the original's has yet to."""
        copies = memo[id(self)]
        for world in self._worlds:
            twin = memo[id(world.original)]
            twin.Step(0, 0, 0)
            for body, (*force, torque) in world.pushed:  # Forces come last, since a step clears them.
                copies[hash(body)].ApplyForceToCenter(force, False)
                copies[hash(body)].ApplyTorque(torque, False)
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


ADAPTER = Adapter(
    "Box2D.",
    is_part=lambda value: True,
    copy_parts=lambda parts, has_window, steps_use: Parts({}, Blueprint(parts), approximate=True),
)
