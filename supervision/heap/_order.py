"""The closing order: deepest first, and the oldest first among equals.

A cycle counts as one node, and depth is the longest path that leads to a node. The shortest path
would not do: it closes an object before something that it holds, whenever there is a short cut.
"""

from collections.abc import Iterator

from ._forest import Node


def closing_order(nodes: list[Node]) -> list[Node]:
    """Order the nodes for closing. A container adds no depth, and follows its members."""
    if len(nodes) < 2:
        return nodes
    depths = dict.fromkeys(nodes, 0)
    for component in reversed(_components(nodes)):
        depth = max(depths[node] for node in component)
        below = depth + any(node.kind != "container" for node in component)
        for node in component:
            for target in node.targets:
                if depths.get(target, below) < below:
                    depths[target] = below
        for node in component:
            depths[node] = depth
    return sorted(nodes, key=lambda node: (-depths[node], node.kind == "container", node.age))


def _components(nodes: list[Node]) -> list[list[Node]]:
    """Find the strongly connected components, each after all that it reaches (after Gabow)."""
    found: list[list[Node]] = []
    unseen = set(nodes)
    places: dict[Node, int] = {}  # of nodes in no component yet; a stack too, by `popitem`
    starts: list[int] = []  # the places at which a component may begin
    path: list[tuple[Node | None, Iterator[Node]]] = [(None, iter(nodes))]
    while path:
        node, targets = path[-1]
        target = next(targets, None)
        if target is None:
            path.pop()
            if node is not None and starts[-1] == places[node]:
                size = len(places) - starts.pop()
                found.append([places.popitem()[0] for _ in range(size)])
        elif target in unseen:
            unseen.remove(target)
            starts.append(len(places))
            places[target] = len(places)
            path.append((target, iter(target.targets)))
        elif target in places:
            while starts[-1] > places[target]:
                starts.pop()
    return found
