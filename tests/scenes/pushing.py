"""What the worlds share in which a driven finger pushes an object that it cannot pull back."""

from scenes.draws import log_uniform
from scenes.drives import draw_drive
from scenes.worlds import GRAVITY, MujocoWorld


class PushingWorld(MujocoWorld):
    """The finger is a smooth ball on a rail along x. The object has the world's `mass`, and the joints after it."""

    integrators = ("implicitfast", "Euler")
    fewest_frames = 3
    step_range = (0.03, 0.1)

    def fit_finger(self, rng, *, radius, height, touch, edge):
        """Draw the finger, whose centre first touches the object at x = `touch` and is at the edge at x = `edge`."""
        gap = rng.uniform(0.05, 1) * (edge - touch)
        finger_mass = self.mass * log_uniform(rng, 3, 30)
        self.drive = draw_drive(rng, self.dt, edge - touch + gap, finger_mass, self.mass * GRAVITY)
        self.finger = f"""
            <body pos="{touch - gap} 0 {height}">
              {self.drive.slide()}
              <geom size="{radius}" mass="{finger_mass}" priority="1"/>
            </body>"""


def planar_joints(damping=0.0):
    """Return the MJCF of the joints of an object that moves along x and z, and turns about y."""
    return f"""
        <joint type="slide" axis="1 0 0" damping="{damping}"/>
        <joint type="slide" axis="0 0 1"/>
        <joint axis="0 1 0"/>"""
