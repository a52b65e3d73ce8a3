"""What a lookout would hand its daemon."""

from protocol.survey.verdict import checked


def verdict(margin, lookout="a", valid_s=10, **rest):
    return checked({"margin": margin, "lookout": lookout, "lag_s": 1, "valid_s": valid_s, **rest})


def publish(fleet, node, margin, age=0.0, **rest):
    now = fleet.network.now
    fleet.engine(node).surveyor.publish(verdict(margin, f"at {node}", **rest), now - age, now)
    fleet.network.flush(node)
