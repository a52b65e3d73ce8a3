"""What `topology` and `deploy` say and do about a mesh that one node's loss would split."""

from dataclasses import replace

from launcher.console import terminal
from launcher.fleet.cuts import bracing_links, cut_vertices
from launcher.fleet.graph import Graph
from launcher.fleet.topology import Topology


def braced(topology: Topology) -> Topology:
    """Its timing stays as it was, which is what the mesh needs once an added link fails."""
    graph = topology.graph
    return replace(
        topology, graph=Graph.from_links(len(graph), graph.links() + bracing_links(graph))
    )


def report_cuts(given: Topology, were_mended: bool) -> None:
    names, links = given.names, bracing_links(given.graph)
    if links and were_mended:
        pairs = terminal.listed([f"{names[a]} to {names[b]}" for a, b in links])
        terminal.note(f"added {len(links)} link(s), which your network must carry: {pairs}")
    elif links:
        terminal.warn(
            "losing any one of these nodes would split the mesh: "
            f"{terminal.listed([names[node] for node in cut_vertices(given.graph)])}; "
            f"--add-links mends that with {len(links)} more link(s)"
        )
