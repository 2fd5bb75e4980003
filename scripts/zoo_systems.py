"""Systems from their published equations, written as their fields write them.

Each gives du/dt, or the next state of a map, for its one free parameter `a`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import cos, cosh, exp, pi, sin, tanh
from scipy.special import exprel


@dataclass(frozen=True)
class System:
    name: str
    field: str
    f: Callable[..., Any]
    u0: list[float]
    a: float
    watched: int  # the variable whose mean is the objective
    kind: str  # "flow", "forced" or "map"


SYSTEMS: list[System] = []


def system(field: str, u0: list[float], a: float, watched: int = 0, kind: str = "flow") -> Any:
    def add(f: Callable[..., Any]) -> None:
        SYSTEMS.append(System(f.__name__, field, f, u0, a, watched, kind))

    return add


@system("ecology", [1, 1], 15)
def rosenzweig_macarthur(u: Any, K: Any) -> Any:  # 1963
    prey, predator = u
    eaten = prey * predator / (1 + prey)
    return [prey * (1 - prey / K) - eaten, eaten - 0.5 * predator]


@system("ecology", [0.8, 0.2, 8], 3.0, 2)
def hastings_powell(u: Any, b1: Any) -> Any:  # 1991
    x, y, z = u
    f1 = 5 * x / (1 + b1 * x)
    f2 = 0.1 * y / (1 + 2 * y)
    return [x * (1 - x) - f1 * y, f1 * y - f2 * z - 0.4 * y, f2 * z - 0.01 * z]


@system("ecology", [0.3, 0.4, 0.1, 0.3], 0.72)
def vano_competition(u: Any, r2: Any) -> Any:  # Vano and others, 2006
    A = np.array(
        [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]
    )
    return np.array([1, r2, 1.53, 1.27]) * u * (1 - A @ u)


@system("ecology", [10, 5, 0.1], 1.0, 1)
def blasius_huppert_stone(u: Any, growth: Any) -> Any:  # 1999
    plants, hares, lynx = u
    grazed = 0.2 * plants * hares / (1 + 0.05 * plants)
    return [
        growth * plants - grazed,
        grazed - hares - hares * lynx,
        hares * lynx - 10 * (lynx - 0.006),
    ]


@system("ecology", [0.5, 0.5], 0.1)
def holling_tanner(u: Any, s: Any) -> Any:  # Tanner, 1975
    x, y = u
    return [x * (1 - x / 7) - 6 / 7 * x * y / (1 + x), s * y * (1 - 0.5 * y / x)]


@system("ecology", [1.0], 0.45)
def spruce_budworm(u: Any, r: Any) -> Any:  # Ludwig, Jones and Holling, 1978
    return r * u * (1 - u / 10) - u**2 / (1 + u**2)


@system("ecology", [0.06, 0.001, 0.001], 0.1, 0, "forced")
def seasonal_seir(u: Any, amplitude: Any, t: Any) -> Any:  # Aron and Schwartz, 1984
    S, E, infected = u
    new = 1800 * (1 + amplitude * cos(2 * pi * t)) * S * infected
    return [0.02 * (1 - S) - new, new - 35.86 * E, 35.84 * E - 100.02 * infected]


@system("ecology", [0.5], 2.3, 0, "map")
def ricker(u: Any, r: Any) -> Any:  # 1954
    return u * exp(r * (1 - u))


@system("chemistry", [1, 1], 3.0, 1)
def brusselator(u: Any, B: Any) -> Any:  # Prigogine and Lefever, 1968
    x, y = u
    return [1 + x * x * y - (B + 1) * x, B * x - x * x * y]


@system("chemistry", [1, 1], 0.6, 1)
def selkov(u: Any, b: Any) -> Any:  # 1968
    x, y = u
    return [-x + 0.08 * y + x * x * y, b - 0.08 * y - x * x * y]


@system("chemistry", [1, 1], 0.5)
def schnakenberg(u: Any, b: Any) -> Any:  # 1979
    x, y = u
    return [0.1 - x + x * x * y, b - x * x * y]


@system("chemistry", [0.5, 0.2], 1.0, 1)
def oregonator(u: Any, f: Any) -> Any:  # in two variables, Tyson and Fife, 1980
    x, z = u
    return [(x * (1 - x) - f * z * (x - 0.002) / (x + 0.002)) / 0.04, x - z]


@system("chemistry", [1, 2], 10.0, 1)
def lengyel_epstein(u: Any, a: Any) -> Any:  # 1991
    x, y = u
    return [a - x - 4 * x * y / (1 + x * x), 2 * x * (1 - y / (1 + x * x))]


@system("chemistry", [0.1, 0.1, 0.1], 0.154, 2)
def autocatalator(u: Any, mu: Any) -> Any:  # Peng, Scott and Showalter, 1990
    a, b, c = u
    return [mu * (65 + c) - a * b * b - a, (a * b * b + a - b) / 0.005, (b - c) / 0.02]


@system("chemistry", [10, 10, 10], 30.0)
def willamowski_rossler(u: Any, k1: Any) -> Any:  # 1980
    x, y, z = u
    return [
        x * (k1 - 0.25 * x - y - z) + 0.001 * y * y,
        y * (x - 0.001 * y - 10),
        z * (16.5 - x - 0.5 * z),
    ]


@system("chemistry", [0.5, 3], 0.13, 1)
def stirred_tank(u: Any, Da: Any) -> Any:  # Uppal, Ray and Poore, 1974
    rate = Da * (1 - u[0]) * exp(u[1])
    return [rate - u[0], 14 * rate - 3 * u[1]]


@system("chemistry", [1, 0, 0, 2, 1, 3], 216.0, 3)
def repressilator(u: Any, alpha: Any) -> Any:  # Elowitz and Leibler, 2000
    rna, protein = u[:3], u[3:]
    return np.concatenate(
        [alpha / (1 + np.roll(protein, 1) ** 2) + 0.216 - rna, 0.2 * (rna - protein)]
    )


@system("chemistry", [0.1, 0.2, 2.5], 0.1)
def goodwin(u: Any, decay: Any) -> Any:  # 1965
    x, y, z = u
    return [1 / (1 + z**12) - decay * x, x - 0.1 * y, y - 0.1 * z]


@system("neurons", [-65, 0.05, 0.6, 0.32], 10.0)
def hodgkin_huxley(u: Any, current: Any) -> Any:  # 1952
    V, m, h, n = u
    ions = 120 * m**3 * h * (V - 50) + 36 * n**4 * (V + 77) + 0.3 * (V + 54.4)
    return [
        current - ions,
        (1 - m) / exprel(-(V + 40) / 10) - 4 * exp(-(V + 65) / 18) * m,
        0.07 * exp(-(V + 65) / 20) * (1 - h) - h / (1 + exp(-(V + 35) / 10)),
        0.1 * (1 - n) / exprel(-(V + 55) / 10) - 0.125 * exp(-(V + 65) / 80) * n,
    ]


@system("neurons", [0, 0], 0.5)
def fitzhugh_nagumo(u: Any, current: Any) -> Any:  # FitzHugh, 1961
    v, w = u
    return [v - v**3 / 3 - w + current, 0.08 * (v + 0.7 - 0.8 * w)]


@system("neurons", [-40, 0], 100.0)
def morris_lecar(u: Any, current: Any) -> Any:  # 1981
    V, w = u
    calcium = 2.2 * (1 + tanh((V + 1.2) / 18)) * (V - 120)
    return [
        (current - calcium - 8 * w * (V + 84) - 2 * (V + 60)) / 20,
        0.04 * cosh((V - 2) / 60) * ((1 + tanh((V - 2) / 30)) / 2 - w),
    ]


def _hindmarsh_rose(u: Any, current: Any) -> Any:  # 1984
    x, y, z = u
    return [y - x**3 + 3 * x * x - z + current, 1 - 5 * x * x - y, 0.006 * (4 * (x + 1.6) - z)]


@system("neurons", [-1, 0, 2], 2.0)
def hindmarsh_rose_bursting(u: Any, current: Any) -> Any:
    return _hindmarsh_rose(u, current)


@system("neurons", [-1, 0, 3], 3.25)
def hindmarsh_rose_chaotic(u: Any, current: Any) -> Any:
    return _hindmarsh_rose(u, current)


@system("neurons", [0.1, 0.05], 1.25)
def wilson_cowan(u: Any, drive: Any) -> Any:  # 1972
    def response(x: Any, gain: float, threshold: float) -> Any:
        return 1 / (1 + exp(-gain * (x - threshold))) - 1 / (1 + exp(gain * threshold))

    E, inhibited = u
    return [
        -E + (1 - E) * response(16 * E - 12 * inhibited + drive, 1.3, 4),
        -inhibited + (1 - inhibited) * response(15 * E - 3 * inhibited, 2, 3.7),
    ]


@system("neurons", [0, 0, 0, 0, 0, 0], 220.0, 1)
def jansen_rit(u: Any, drive: Any) -> Any:  # 1995
    def rate(v: Any) -> Any:
        return 5 / (1 + exp(0.56 * (6 - v)))

    y, speed = u[:3], u[3:]
    k = np.array([100, 100, 50])
    inputs = [
        325 * rate(y[1] - y[2]),
        325 * (drive + 108 * rate(135 * y[0])),
        37125 * rate(33.75 * y[0]),
    ]
    return np.concatenate([speed, np.array(inputs) - 2 * k * speed - k * k * y])


@system("neurons", [-1, -3], 4.15, 0, "map")
def rulkov(u: Any, alpha: Any) -> Any:  # 2001
    x, y = u
    return [alpha / (1 + x * x) + y, y - 0.001 * (x + 1)]


@system("circuits", [2, 0], 8.0)
def van_der_pol(u: Any, mu: Any) -> Any:  # 1926
    return [u[1], mu * (1 - u[0] ** 2) * u[1] - u[0]]


@system("circuits", [0.7, 0, 0], 15.6)
def chua(u: Any, alpha: Any) -> Any:  # Matsumoto, 1984
    x, y, z = u
    diode = -5 / 7 * x - 3 / 14 * (abs(x + 1) - abs(x - 1))
    return [alpha * (y - x - diode), x - y + z, -28 * y]


@system("circuits", [0.1, 0.1, 0.1], 4.0)
def colpitts(u: Any, gain: Any) -> Any:  # Maggio, De Feo and Kennedy, 1999
    x, y, z = u
    Q = 1.4158
    return [2 * gain / Q * (z - (exp(-y) - 1)), 2 * gain / Q * z, -Q / (4 * gain) * (x + y) - z / Q]


@system("circuits", [0, 0], 1.2, 1)
def josephson_junction(u: Any, current: Any) -> Any:  # Stewart, and McCumber, 1968
    phase, voltage = u
    return [voltage, current - 0.5 * voltage - sin(phase)]


@system("circuits", [0, 0, 0.5], 2.017)
def sprott_jerk(u: Any, damping: Any) -> Any:  # Sprott, 1997
    x, v, a = u + np.array([0.02, 0, -0.5])
    return [v, a, -damping * a + v * v - x]


@system("lasers", [1, 1, 1], 2.0, 1)
def maxwell_bloch(u: Any, pump: Any) -> Any:  # Haken, 1975, above the first threshold
    E, P, D = u
    return [3 * (P - E), E * D - P, 0.5 * (pump + 1 - D - pump * E * P)]


@system("lasers", [6, 5, 0.1], 7.0, 2)
def yamada(u: Any, pump: Any) -> Any:  # 1993
    gain, absorption, light = u
    return [
        0.04 * (pump - gain - gain * light),
        0.04 * (5.8 - absorption - 1.8 * absorption * light),
        (gain - absorption - 1) * light,
    ]


@system("lasers", [1, 0, 0], 0.3, 2)
def injected_laser(u: Any, injection: Any) -> Any:  # Wieczorek, Krauskopf and Lenstra, 1999
    x, y, n = u
    power = x * x + y * y
    return [injection + n * (x / 2 - y), n * (y / 2 + x), -0.07 * n - (1 + 0.03 * n) * (power - 1)]


@system("lasers", [0.5, 1], 0.05, 0, "forced")
def modulated_co2_laser(u: Any, depth: Any, t: Any) -> Any:  # Arecchi and others, 1982
    light, inversion = u
    loss = 1 + depth * cos(0.08 * t)
    return [light * (inversion - loss), 0.01 * (2 - inversion * (1 + light))]


@system("lasers", [0.1, 0.1], 0.9, 0, "map")
def ikeda(u: Any, loss: Any) -> Any:  # 1979
    x, y = u
    angle = 0.4 - 6 / (1 + x * x + y * y)
    return [1 + loss * (x * cos(angle) - y * sin(angle)), loss * (x * sin(angle) + y * cos(angle))]


@system("climate", [1, 1, 20], 28.0, 2)
def lorenz63(u: Any, rho: Any) -> Any:
    x, y, z = u
    return [10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z]


@system("climate", [1, 1, 1], 8.0)
def lorenz84(u: Any, F: Any) -> Any:
    x, y, z = u
    return [-y * y - z * z + 0.25 * (F - x), x * y - 4 * x * z - y + 1, 4 * x * y + x * z - z]


@system("climate", [8.01, 8, 8, 8, 8, 8, 8, 8, 8, 8], 8.0)
def lorenz96(u: Any, F: Any) -> Any:
    return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + F


@system("climate", [1, 1], 1.0)
def stommel(u: Any, freshwater: Any) -> Any:  # 1961
    T, S = u
    flow = abs(T - S)
    return [3 - T * (1 + flow), freshwater * 0.5 - S * (0.3 + flow)]


@system("climate", [0.1, 0.2, 0.3], 0.8)
def maasch_saltzman(u: Any, r: Any) -> Any:  # 1990
    ice, carbon, ocean = u
    return [
        -ice - carbon,
        r * carbon - ocean + 0.8 * ocean**2 - ocean**2 * carbon,
        -1.2 * (ice + ocean),
    ]


@system("climate", [1, 10, 14], 102.0, 1)
def vallis_el_nino(u: Any, B: Any) -> Any:  # 1986
    current, east, west = u
    return [
        B * (east - west) / 2 - 3 * current,
        current * west / 12 - east + 1,
        -current * east / 12 - west + 1,
    ]


@system("climate", [280.0], 1361.0)
def energy_balance(u: Any, sun: Any) -> Any:  # after Budyko, and Sellers, 1969; in seconds
    albedo = 0.5 - 0.2 * tanh((u - 265) / 10)
    return (sun / 4 * (1 - albedo) - 0.61 * 5.67e-8 * u**4) / 4e8


@system("climate", [1, 0, 0.5], 5.0, 2)
def rikitake(u: Any, a: Any) -> Any:  # 1958
    x, y, z = u
    return [-2 * x + z * y, -2 * y + (z - a) * x, 1 - x * y]


@system("mechanics", [0.1, 0, 0], 100.0)
def moore_spiegel(u: Any, R: Any) -> Any:  # 1966
    x, v, a = u
    return [v, a, -a - (26 - R + R * x * x) * v - 26 * x]


@system("mechanics", [1, 0], 0.3, 0, "forced")
def duffing(u: Any, force: Any, t: Any) -> Any:  # Holmes, 1979
    x, v = u
    return [v, x - x**3 - 0.25 * v + force * cos(t)]


@system("mechanics", [0.2, 0], 1.5, 1, "forced")
def driven_pendulum(u: Any, force: Any, t: Any) -> Any:  # Baker and Gollub, 1990
    angle, speed = u
    return [speed, -speed / 2 - sin(angle) + force * cos(2 * t / 3)]


@system("mechanics", [1, 0, 0], 0.7, 1)
def shimizu_morioka(u: Any, damping: Any) -> Any:  # 1980
    x, y, z = u + np.array([-0.9, 0.1, 0.1])
    return [y, x - damping * y - x * z, x * x - 0.45 * z]


@system("mechanics", [0.1, 0], 0.2)
def stick_slip(u: Any, belt: Any) -> Any:  # a mass on a belt, with Stribeck's friction
    slip = belt - u[1]
    return [u[1], -u[0] + tanh(50 * slip) * (0.3 + 0.2 * exp(-((slip / 0.3) ** 2)))]


@system("mechanics", [1, 1, 0], 5.7, 2)
def rossler(u: Any, c: Any) -> Any:  # 1976
    x, y, z = u
    return [-y - z, x + 0.2 * y, 0.2 + z * (x - c)]


@system("mechanics", [0.1, 0.1], 1.4, 0, "map")
def henon(u: Any, a: Any) -> Any:  # 1976
    return [1 - a * u[0] ** 2 + u[1], 0.3 * u[0]]
