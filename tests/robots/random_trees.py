"""Seeded MJCF models with every kind of joint and actuator that a `Robot` takes."""

import mujoco
import numpy as np

JOINTS = (
    *([], ["hinge"], ["hinge"], ["slide"], ["ball"]),
    *(["hinge", "hinge"], ["slide", "hinge"], ["hinge", "slide"], ["slide", "ball"]),
)


def words(*values):
    return " ".join(map(repr, np.hstack(values).tolist()))


def random_model(seed, *, bodies=6, servos=True, options=""):
    random = np.random.default_rng(seed)
    joints, actuators = {}, []

    def pose():
        is_square = random.random() < 0.4  # so that known zeros are met too
        turn = f'euler="{words(random.integers(4, size=3) * np.pi / 2)}"'
        turn = turn if is_square else f'quat="{words(random.normal(size=4))}"'
        return f'pos="{words(0.3 * random.normal(size=3) * random.integers(2, size=3))}" {turn}'

    def joint(kind):
        name = f"joint{len(joints)}"
        joints[name] = kind
        sizes = random.random(3) * random.integers(2, size=3)
        text = f'name="{name}" type="{kind}" armature="{sizes[0] / 10}" damping="{sizes[1]}" '
        text += f'stiffness="{sizes[2]}" '
        if kind != "free":
            text += f'pos="{words(0.1 * random.normal(size=3))}" '
        if kind in ("hinge", "slide"):
            axis = random.normal(size=3) if len(joints) % 2 else -np.eye(3)[random.integers(3)]
            text += f'axis="{words(axis)}" ref="{random.normal()}" springref="{random.normal()}"'
        return f"<joint {text}/>"

    parents = [int(random.integers(-1, index)) if index else -1 for index in range(bodies)]

    def body(index):
        is_free = parents[index] < 0 and random.random() < 0.4
        kinds = ["free"] if is_free else JOINTS[random.integers(index == 0, len(JOINTS))]
        lift = random.random() * (random.random() < 0.2)
        return (
            f'<body name="body{index}" {pose()} gravcomp="{lift}">{"".join(map(joint, kinds))}'
            f'<geom type="box" size="{words(random.uniform(0.03, 0.1, 3))}" {pose()}/>'
            f'<site name="site{index}" {pose()}/>{children(index)}</body>'
        )

    def children(parent):
        return "".join(body(index) for index in range(bodies) if parents[index] == parent)

    tree = children(-1)
    scalars = [name for name, kind in joints.items() if kind in ("hinge", "slide")]
    for name in joints:
        gear = f'joint="{name}" gear="{words(random.normal(size=6))}"'
        kinds = [f"<motor {gear}/>"]
        if servos:
            kinds += [f'<velocity {gear} kv="2"/>']
        if servos and name in scalars:
            kinds += [f'<position {gear} kp="5" kv="1" forcerange="-3 4"/>']
        actuators.append(kinds[random.integers(len(kinds))])
    actuators.append(f'<motor site="site{bodies - 1}" gear="{words(random.normal(size=6))}"/>')
    tendon = "".join(f'<joint joint="{name}" coef="{random.normal()}"/>' for name in scalars[:2])
    if tendon:
        tendon = f'<tendon><fixed name="belt">{tendon}</fixed></tendon>'
        actuators.append(f'<{"position" if servos else "motor"} tendon="belt" gear="1.5"/>')
    return mujoco.MjModel.from_xml_string(
        f'<mujoco><compiler angle="radian"/><option gravity="0.3 0 -9.81" {options}>'
        f'<flag contact="disable"/></option><worldbody>{tree}</worldbody>{tendon}'
        f"<actuator>{''.join(actuators)}</actuator></mujoco>"
    )


def random_data(model, seed):
    random, data = np.random.default_rng(seed), mujoco.MjData(model)
    data.qpos, data.qvel, data.ctrl = (
        random.normal(size=n) for n in (model.nq, model.nv, model.nu)
    )
    mujoco.mj_normalizeQuat(model, data.qpos)
    mujoco.mj_forward(model, data)
    return data
