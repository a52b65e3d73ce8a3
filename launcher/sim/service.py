"""What operators get from a simulated mesh: how often a result, how old, and how often good."""

from collections.abc import Collection
from dataclasses import dataclass

from launcher.sim.network import Network
from protocol.health import is_healthy


@dataclass(frozen=True)
class Shown:
    """The worst that any node shows at one moment. Ages are in ticks, and None with no result."""

    result_age: float | None
    reading_age: float | None
    healthy: float  # the share of the nodes


def shown(network: Network, ignoring: Collection[int] = ()) -> Shown:
    result_ages, reading_ages, healthy = [], [], []
    for host in network.hosts:
        if host.engine and host.running and host.index not in ignoring:
            healthy.append(is_healthy(host.engine))
            if (result := host.engine.result) and result.readings_from is not None:
                result_ages.append((network.clock(host) - result.at) / network.settings.tick)
                reading_ages.append(
                    (network.clock(host) - result.readings_from) / network.settings.tick
                )
    return Shown(
        max(result_ages, default=None),
        max(reading_ages, default=None),
        sum(healthy) / (len(healthy) or 1),
    )
