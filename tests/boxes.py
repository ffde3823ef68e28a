"""The paper's three algorithm boxes, line by line in plain NumPy. Each yields x_k, r_k, a_k."""

import numpy as np


def hscg(A, b, x, dot=np.dot):
    r = b - A @ x
    nu, p, s = dot(r, r), r, A @ r
    a = nu / dot(p, s)
    while True:
        yield x, r, a
        x = x + a * p
        r = r - a * s
        nu, nu_before = dot(r, r), nu
        p = r + (nu / nu_before) * p
        s = A @ p
        a = nu / dot(p, s)


def cgcg(A, b, x, dot=np.dot):
    r = b - A @ x
    nu, p, s = dot(r, r), r, A @ r
    a = nu / dot(p, s)
    while True:
        yield x, r, a
        x = x + a * p
        r = r - a * s
        w = A @ r
        nu, nu_before = dot(r, r), nu
        b = nu / nu_before
        a = nu / (dot(r, w) - (b / a) * nu)
        p = r + b * p
        s = w + b * s


def gvcg(A, b, x, dot=np.dot):
    r = b - A @ x
    nu, p, s = dot(r, r), r, A @ r
    w, u = s, A @ s
    a = nu / dot(p, s)
    while True:
        yield x, r, a
        x = x + a * p
        r = r - a * s
        w = w - a * u
        nu, nu_before = dot(r, r), nu
        b = nu / nu_before
        a = nu / (dot(r, w) - (b / a) * nu)
        t = A @ w
        p = r + b * p
        s = w + b * s
        u = t + b * u
