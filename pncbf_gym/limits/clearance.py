"""The distance between the geoms of a robot and an obstacle."""

import math
from typing import Any

import numpy as np

from pncbf_gym.arrays import Array
from pncbf_gym.compiled.jit import kernel
from pncbf_gym.errors import InputError
from pncbf_gym.inputs import require_number
from pncbf_gym.limits.limit import Limit, Names, as_names, below, find
from pncbf_gym.limits.shapes import Shape

_FAR = 1e3  # In metres. MuJoCo gives no distance beyond the one that it is asked up to.
_TYPES = ("plane", "hfield", "sphere", "capsule", "ellipsoid", "cylinder", "box", "mesh")
_SIZES = {"plane": 3, "sphere": 1, "capsule": 2, "ellipsoid": 3, "cylinder": 2, "box": 3}


def _geoms_of(model: Any, names: tuple[str, ...]) -> Array:
    """A geom, or those of a body that can collide. If any link below it has none, those that are only drawn count."""
    solid, found = (model.geom_contype | model.geom_conaffinity) > 0, np.zeros(model.ngeom, bool)
    for kind, index in (find(model, name, "body", "geom") for name in names):
        geoms = np.arange(model.ngeom) == index if kind == "geom" else below(model, index)[model.geom_bodyid]
        is_covered = set(model.geom_bodyid[geoms & solid]) == set(model.geom_bodyid[geoms])
        found |= geoms & solid if is_covered else geoms
    if not found.any():
        raise InputError(
            f"{' and '.join(names)} has no geom", "Name a body that has one, or has a body below it that has."
        )
    if unknown := set(model.geom_type[found].tolist()) - {0, *range(2, len(_TYPES))}:
        kind = "height field" if 1 in unknown else "signed distance field"
        raise InputError(f"{' and '.join(names)} has a {kind}, to which MuJoCo gives no distance", "Name other geoms.")
    return np.flatnonzero(found)


def _text(numbers: Any) -> str:
    return " ".join(map(repr, np.ravel(numbers).tolist()))


@kernel
def _place(geoms: Array, xpos: Array, xmat: Array, offsets: Array, turns: Array, places: Array, axes: Array) -> None:
    """Write the poses of some geoms, each moved by an offset and turned, both in its own axes."""
    for n, geom in enumerate(geoms):
        places[n], axes[n] = xpos[geom], 0.0
        for i in range(3):
            for k in range(3):
                places[n, i] += xmat[geom, 3 * i + k] * offsets[n, k]
                for j in range(3):
                    axes[n, 3 * i + j] += xmat[geom, 3 * i + k] * turns[n, 3 * k + j]


class _ToShape:
    """MuJoCo measures only within one model. So the geoms are put into a small one, with the shape as the last."""

    def __init__(self, model: Any, geoms: Array, shape: Shape) -> None:
        import mujoco

        assets, parts = {}, []
        for geom in geoms:
            if (kind := _TYPES[model.geom_type[geom]]) == "mesh":
                mesh = model.mesh(model.geom_dataid[geom])
                assets[mesh.id] = _hull(model.mesh_vert[mesh.vertadr[0] :][: mesh.vertnum[0]])
                parts.append(f'<geom type="mesh" mesh="m{mesh.id}"/>')
            else:
                parts.append(f'<geom type="{kind}" size="{_text(model.geom_size[geom, : _SIZES[kind]])}"/>')
        parts.append(f'<geom type="{shape.kind}" size="{_text(shape.size[: _SIZES[shape.kind]])}"/>')
        meshes = "".join(f'<mesh name="m{key}" vertex="{_text(vertices)}"/>' for key, vertices in assets.items())
        text = f"<mujoco><asset>{meshes}</asset><worldbody>{''.join(parts)}</worldbody></mujoco>"
        self.model = mujoco.MjModel.from_xml_string(text)
        self.data, self._geoms = mujoco.MjData(self.model), geoms
        mujoco.mj_kinematics(self.model, self.data)
        places, axes = self.data.geom_xpos, self.data.geom_xmat
        places[-1], axes[-1] = shape.centre, np.ravel(shape.axes)
        self._poses = places.copy(), axes.copy(), places, axes  # MuJoCo has moved each mesh to its own centre and axes.

    def follow(self, data: Any) -> Any:
        _place(self._geoms, data.geom_xpos, data.geom_xmat, *self._poses)
        return self.data


def _hull(vertices: Array) -> Array:
    from scipy.spatial import ConvexHull

    hull = vertices[ConvexHull(vertices, qhull_options="QJ").vertices].astype(float)
    is_flat = np.linalg.svd(hull - hull.mean(axis=0), compute_uv=False)[-1] < 1e-5  # MuJoCo needs a volume.
    return np.vstack([hull, hull[:3] + 1e-4 * np.eye(3)]) if is_flat else hull


@kernel
def _between_spheres(places: Array, pairs: Array, radii: Array, out: Array) -> None:
    for n in range(len(pairs)):
        a, b = places[pairs[n, 0]], places[pairs[n, 1]]
        out[n] = math.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2) - radii[n]


class _Nearest:
    """The least distance among pairs of geoms. Those are tried in the order of their bounding spheres' distance."""

    def __init__(self, model: Any, pairs: Array, margin: float, side: _ToShape | None) -> None:
        import mujoco

        self._distance, self._margin, self._side = mujoco.mj_geomDistance, margin, side
        self._pairs, self._listed = pairs, pairs.tolist()
        self._radii = np.where(model.geom_rbound > 0, model.geom_rbound, np.inf)[pairs].sum(axis=1)  # A plane has none.

    def __call__(self, data: Any) -> float:
        data = data if self._side is None else self._side.follow(data)
        model, bounds, least = data.model, np.empty(len(self._pairs)), _FAR
        _between_spheres(data.geom_xpos, self._pairs, self._radii, bounds)
        for pair in bounds.argsort().tolist():
            if bounds[pair] >= least:
                break
            least = min(least, self._distance(model, data, *self._listed[pair], max(least, 1e-6), None))
        return self._margin - least


class Clearance(Limit):
    """h = margin - the distance between `body` and `obstacle`. A mesh counts as its convex hull, as it does in MuJoCo.

    Args:
        body: A body or a geom, or a list of them, such as the arm and the object in its hand.
        obstacle: A `Sphere`, `Box` or `Capsule`, or names as for `body`, which may move. Where both name the same
            links, it is the distance between any two that are not jointed to each other, or excluded by the model.
        ignore: Bodies or geoms to leave out of both, such as fingers that must touch.
    """

    def __init__(
        self, body: Names, obstacle: Shape | Names, margin: float = 0.0, *, ignore: Names = (), name: str | None = None
    ) -> None:
        self._body, self._margin = as_names(body), require_number("margin", margin)
        self._obstacle = obstacle if isinstance(obstacle, Shape) else as_names(obstacle)
        self._ignored, self.shapes = (
            as_names(ignore) if ignore else (),
            (obstacle,) if isinstance(obstacle, Shape) else (),
        )
        other = obstacle.kind if isinstance(obstacle, Shape) else self._obstacle[0]  # type: ignore[index]
        super().__init__(name, f"clearance of {self._body[0]} from {other}")

    def _geoms(self, model: Any, names: tuple[str, ...]) -> Array:
        geoms = _geoms_of(model, names)
        return np.setdiff1d(geoms, _geoms_of(model, self._ignored)) if self._ignored else geoms

    def _pairs(self, model: Any, own: Array, others: Array) -> Array:
        pairs = np.stack(np.meshgrid(own, others), axis=-1).reshape(-1, 2)
        bodies = np.sort(model.geom_bodyid[pairs], axis=1)
        (a, b), parents = model.body_weldid[bodies].T, model.body_weldid[model.body_parentid]
        excluded = np.isin((bodies[:, 0] << 16) + bodies[:, 1], model.exclude_signature)
        jointed = (a == b) | (parents[a] == b) | (parents[b] == a) | excluded
        of_one = np.isin(pairs[:, 0], others) | np.isin(pairs[:, 1], own)
        return np.unique(np.sort(pairs[~(of_one & jointed)], axis=1), axis=0)

    def for_model(self, model: Any) -> _Nearest:
        own, side = self._geoms(model, self._body), None
        if isinstance(self._obstacle, Shape):
            side = _ToShape(model, own, self._obstacle)
            pairs = np.column_stack([np.arange(len(own)), np.full(len(own), len(own))])
        else:
            pairs = self._pairs(model, own, self._geoms(model, self._obstacle))
        if not len(pairs):
            raise InputError(f"The {self.name} has no two geoms to keep apart", "Name links that are not neighbours.")
        return _Nearest(side.model if side else model, pairs, self._margin, side)
