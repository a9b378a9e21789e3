"""Small models, and the measurement of one limit on them."""

import ast
import re

import mujoco

from pncbf_gym.limits.gauge import AFTER_FRAME, BEFORE_FRAME, Gauge

DRAWN = 'contype="0" conaffinity="0"'


def scene(world, rest=""):
    """Return the MjData of a model with no gravity. No pass has run on it."""
    xml = f'<mujoco><compiler angle="radian"/><option gravity="0 0 0"/><worldbody>{world}</worldbody>{rest}</mujoco>'
    return mujoco.MjData(mujoco.MjModel.from_xml_string(xml))


def cart(inside=""):
    """Return a ball of 5 cm radius that slides along x."""
    joint = '<joint name="x" type="slide" axis="1 0 0" range="-2 2"/>'
    return f'<body name="cart">{joint}<geom name="hull" size="0.05" mass="1"/>{inside}</body>'


def wall(attributes="", name="wall", x=0.55):
    """Return a box that is 10 cm thick. By default its near face is at x = 0.5."""
    return f'<geom name="{name}" type="box" pos="{x} 0 0" size="0.05 1 1" {attributes}/>'


def read(gauge, data):
    gauge.follow_model()
    gauge.measure(data, BEFORE_FRAME)
    gauge.measure(data, AFTER_FRAME)
    return gauge.values.copy()


def h(limit, data):
    return read(Gauge(data.model, [limit]), data)[0]


def why_broken(limit, data):
    return Gauge(data.model, [limit]).why_broken(limit, data)


def describe(limit, data):
    return Gauge(data.model, [limit]).describe(limit, data)


def pasted(message, argument):
    """Return the list that a message gives for an argument, as keyword arguments."""
    return {argument: ast.literal_eval(re.search(rf"{argument}=(\[.*?\])", str(message))[1])}
