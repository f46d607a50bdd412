"""The steady states of `ieee9` in pandapower, built from its own nine-bus case."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandapower.networks as networks

OHM = 345**2 / 100


@cache
def _start():
    net = networks.case9()
    charging = 0.226 / OHM / (2 * np.pi * net.f_hz) * 1e9
    for start, end in ((5, 7), (5, 9), (7, 9)):
        impedance = 0.0197 * OHM, 0.1135 * OHM
        amperes = 250 / 345 / np.sqrt(3)
        pp.create_line_from_parameters(net, start - 1, end - 1, 1, *impedance, charging, amperes)
    net.line.loc[[2, 9], "in_service"] = False
    pp.create_gen(net, 6, 0)  # the SVC
    return net


def solved(switched, set_points):
    """With the branches of these ids switched, under a plan's named set-points."""
    net = copy.deepcopy(_start())
    for branch in switched:
        net.line.loc[int(branch) - 1, "in_service"] ^= True
    net.ext_grid["vm_pu"] = set_points["v_pu:1"]
    net.gen["vm_pu"] = [set_points[f"v_pu:{bus}"] for bus in (2, 3, 7)]
    net.gen["p_mw"] = [set_points["p_mw:2"], set_points["p_mw:3"], 0]
    net.line.loc[10, "x_ohm_per_km"] *= 1 - set_points["compensation:11"]
    pp.runpp(net, numba=False)
    return net


def voltages(net):
    return (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()


def powers(net):
    """Of the generator, the two converters and the SVC, per unit."""
    rows = np.vstack([net.res_ext_grid[["p_mw", "q_mvar"]], net.res_gen[["p_mw", "q_mvar"]]])
    return rows @ [0.01, 0.01j]


def outputs(net):
    """The voltage at bus 5, and converter 2's inner angle against the generator's rotor."""
    voltage, power = voltages(net), powers(net)
    rotor, inner = voltage[:2] + 1j * np.array([0.0969, 0.078]) * (power[:2] / voltage[:2]).conj()
    return 100 * np.array([abs(voltage[4]), np.angle(inner / rotor)])
