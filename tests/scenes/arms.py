"""What the worlds with an arm share."""

import numpy as np

from scenes.worlds import GRAVITY, MujocoWorld


class ArmWorld(MujocoWorld):
    """An arm of equal links in the plane of x and z, as long as `size`. Positive angles take it towards +x.

    Attributes:
        direction: 1 for an arm that starts upright, and -1 for one that hangs.
        inertia: The moment of inertia at each joint of the outstretched arm.
        weight: The torque of gravity at each joint of the arm when it is stretched out level.
    """

    integrators = ("implicitfast",)
    step_range = (0.015, 0.06)
    link_counts = (2, 3)
    direction = -1

    def __init__(self, rng, steps):
        super().__init__(rng, steps)
        self.links = int(rng.choice(self.link_counts))
        self.length = self.size / self.links
        self.radius = 0.03 * self.size
        share_beyond = np.arange(self.links, 0, -1) / self.links
        link_inertia = self.mass * self.size**2 * share_beyond**3 / 3
        self.armature = link_inertia * rng.uniform(0.5, 1.5)
        self.inertia = link_inertia + self.armature
        self.weight = self.mass * GRAVITY * self.size * share_beyond**2 / 2

    def joint_range(self, i):
        """Return the MJCF attribute of the range of joint `i`, if it has one."""
        return ""

    def bodies(self):
        end = f"0 0 {self.direction * self.length}"
        inner = f'<site name="tip" pos="{end}"/>'
        for i in reversed(range(self.links)):
            attributes = f'axis="0 {self.direction} 0" armature="{self.armature[i]}" {self.joint_range(i)}'
            inner = f"""
                <body name="link{i}" pos="{end if i else "0 0 0"}">
                  {self.drive.joint(i, attributes)}
                  <geom type="capsule" fromto="0 0 0 {end}" size="{self.radius}" mass="{self.mass / self.links}"
                        conaffinity="0"/>
                  {inner}
                </body>"""
        return inner

    def points(self, angles):
        """Return x and z of the shoulder and of the end of each link, (links + 1, 2)."""
        turned = np.cumsum(angles)
        links = self.length * np.column_stack([np.sin(turned), self.direction * np.cos(turned)])
        return np.vstack([np.zeros(2), np.cumsum(links, axis=0)])
