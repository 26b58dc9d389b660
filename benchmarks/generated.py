"""Seeded random control problems that are feasible by construction."""

import numpy as np

import epicontrol as ec

FAMILIES = ("SIR", "SEIR", "SIRS", "host-vector")
EXTRAS = ("corner", "end", "groups", "corner, end and groups")


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def generate(seed, extended=False):
    """A problem, and a description of what was drawn. If `extended`, it has one of the `EXTRAS` too."""
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % 4]
    population = float(rng.choice([1, 1e3, 1e6, 1e9]))
    parameters = {
        "N": population,
        "R0": log_uniform(rng, 1.1, 15),
        "gamma": log_uniform(rng, 1 / 14, 1 / 3),
        "sigma": log_uniform(rng, 1 / 10, 1),
        "waning": log_uniform(rng, 1 / 365, 1 / 30),
        "seed": log_uniform(rng, 1e-9, 1e-2) * population,
        "weight": log_uniform(rng, 1e-4, 1e2),
        "unit": log_uniform(rng, 1e-3, 1e6),
    }
    keys = model(family)
    controls = {"u": {"min": 0, "max": float(rng.choice([0.5, 0.8, 1.0]))}}
    if rng.random() < 0.35:
        controls["v"] = {"min": 0, "max": log_uniform(rng, 0.005, 0.1)}
        keys["flows"]["vaccination"] = {"from": "S", "to": "R", "rate": "v"}
    power = int(rng.choice([1, 2]))
    disease = str(rng.choice(["I / N", "10 * (I / N)^2", "infection / N"]))
    terms = {name: f"integral(unit * weight * ({name} / {c['max']})^{power} / 10)" for name, c in controls.items()}
    problem = ec.Problem(
        horizon=float(rng.choice([100, 180, 365])),
        parameters=parameters,
        controls=controls,
        minimize={"disease": f"integral(unit * {disease})", **terms},
        **keys,
    )
    extra, further = EXTRAS[seed // 4 % 4] if extended else "", np.random.default_rng([seed, 1])
    problem = with_groups(problem, further) if "groups" in extra else problem
    problem = with_corner(problem, further) if "corner" in extra else problem
    limits = str(rng.choice(["none", "none", "cap", "budget", "cap and budget"]))
    problem = problem.replace(constraints=constraints(problem, limits, "end" in extra, rng))
    cost = "linear" if power == 1 else "quadratic"
    return problem, {"family": family, "cost": cost, "limits": limits, "extra": extra}


def model(family):
    entry = "E" if family == "SEIR" else "I"
    states = {"S": "N - seed", "I": "seed", "R": 0}
    force = "(1 - u) * R0 * gamma * I / N"
    flows = {"recovery": {"from": "I", "to": "R", "rate": "gamma"}}
    if family == "SEIR":
        states["E"] = 0
        flows["onset"] = {"from": "E", "to": "I", "rate": "sigma"}
    if family == "SIRS":
        flows["loss"] = {"from": "R", "to": "S", "rate": "waning"}
    if family == "host-vector":
        # R0 is that of a whole cycle from host to host.
        states |= {"U": "5 * N", "V": 0}
        force = "(1 - u) * sqrt(R0 * gamma / 50) * V / N"
        flows["bite"] = {"from": "U", "to": "V", "rate": "sqrt(R0 * gamma / 50) * I / N"}
        flows["renewal"] = {"from": "V", "to": "U", "rate": 0.1}
    flows["infection"] = {"from": "S", "to": entry, "rate": force}
    return {"states": states, "flows": flows, "infected": [name for name in states if name in "EIV"]}


def with_corner(problem, rng):
    """Above a capacity, patients recover a fifth more slowly."""
    capacity = rng.uniform(0.1, 0.8) * ec.simulate(problem).evaluate("peak(I)")
    recovery = {"from": "I", "to": "R", "flux": "gamma * (I - 0.2 * max(I - capacity, 0))"}
    return problem.replace(
        parameters={**problem.parameters, "capacity": capacity}, flows={**problem.flows, "recovery": recovery}
    )


def with_groups(problem, rng):
    """The susceptible in equal groups that differ in their risk. With many groups, decisions are weekly."""
    count, flows = int(rng.choice([2, 5, 30])), {name: dict(flow) for name, flow in problem.flows.items()}
    for name in [name for name, flow in flows.items() if "S" in (flow["from"], flow["to"])]:
        flow = flows[f"{name}[g]"] = flows.pop(name)
        flow["from" if flow["from"] == "S" else "to"] = "S[g]"
        flow["rate"] += {"infection": " * risk[g]", "loss": f" / {count}"}.get(name, "")
    states = {"S[g]": f"(N - seed) / {count}"} | {name: value for name, value in problem.states.items() if name != "S"}
    return problem.replace(
        groups={"g": range(count)},
        parameters={**problem.parameters, "risk[g]": rng.uniform(0.5, 1.5, count)},
        states=states,
        flows=flows,
        controls={name: {**control, "hold": 7 if count > 5 else None} for name, control in problem.controls.items()},
    )


def constraints(problem, limits, has_end, rng):
    """Limits that a known constant policy meets, and that doing nothing may not."""
    level = rng.uniform(0.3, 0.9) * problem.controls["u"]["max"]
    chosen = {}
    if "cap" in limits:
        low, high = (ec.simulate(problem, {"u": u}).evaluate("peak(I)") for u in (level, 0))
        chosen["cap"] = f"I <= {max(1.02 * low, low + rng.uniform(0.05, 0.7) * (high - low)):.6g}"
    if has_end:
        low, high = (ec.simulate(problem, {"u": u}).evaluate("final(R)") for u in (level, 0))
        chosen["end"] = f"final(R) <= {max(1.02 * low, low + rng.uniform(0.3, 0.9) * (high - low)):.6g}"
    if "budget" in limits:
        share = 1.0 if "cap" in limits or has_end else rng.uniform(0.1, 0.6)
        chosen["budget"] = f"integral(u) <= {share * level * problem.horizon * 1.0001:.6g}"
    return chosen
