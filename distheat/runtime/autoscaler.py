"""The nodes that a cluster's autoscaler may start. Ray itself reports only those that are running."""

from pathlib import Path

import yaml

from distheat.runtime.internals import relying_on

Resources = dict[str, float]
_MOST_OF_A_TYPE = 64  # where the autoscaler has no limit, or an absurd one


def planned_nodes() -> list[Resources]:
    """The resources of each node of the cluster at its largest; none if there is no known autoscaler."""
    types = _reported() or _launched()
    return [
        node for node, most in types for _ in range(most if 0 <= most < _MOST_OF_A_TYPE else _MOST_OF_A_TYPE)
    ]


def _reported() -> list[tuple[Resources, int]]:
    """Hosted autoscalers tell Ray of their node types. Ray's own does not."""
    with relying_on("ray", "ask what the autoscaler may start"):
        from ray._private.state import state

        config = state.get_cluster_config()
        return [(dict(one.resources), one.max_count) for one in config.node_group_configs] if config else []


def _launched() -> list[tuple[Resources, int]]:
    """`ray up` leaves the cluster's file on the head, where a job's driver runs."""
    try:
        config = yaml.safe_load(Path("~/ray_bootstrap_config.yaml").expanduser().read_text()) or {}
    except (OSError, yaml.YAMLError):
        return []
    most = config.get("max_workers", _MOST_OF_A_TYPE)
    types = []
    for name, kind in config.get("available_node_types", {}).items():
        is_head = name == config.get("head_node_type")
        workers = min(kind.get("max_workers", 0 if is_head else most), most)
        types.append((kind.get("resources", {}), workers + is_head))
    return types
