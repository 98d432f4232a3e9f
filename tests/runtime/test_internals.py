"""A private part of Ray or JAX that has changed is named, with the way back."""

from contextlib import ExitStack

import pytest

from distheat.core.errors import RunError
from distheat.runtime import caller, placement, session


@pytest.mark.parametrize(
    ("gone", "use"),
    [
        ("ray._private.node.Node.start_api_server", lambda stack: session._start(stack, {})),
        ("ray._private.node.Node.start_monitor", lambda stack: session._start(stack, {})),
        ("ray._private.ray_constants.ENABLE_RAY_CLUSTER", lambda stack: session._start(stack, {})),
        ("ray._private.state.GlobalState.get_cluster_config", lambda _: placement.planned_nodes()),
        ("jax._src.xla_bridge.backends_are_initialized", lambda _: caller.holds_gpu()),
    ],
)
def test_a_name_that_has_gone(ray_running, monkeypatch, gone, use):
    monkeypatch.setattr(session, "_stop", lambda _: None)  # the Ray of the other tests goes on
    monkeypatch.delattr(gone)
    library, name = gone.partition(".")[0], gone.rpartition(".")[2]
    with pytest.raises(RunError, match=rf"^{library} \d.*{name}.*constraints.txt"), ExitStack() as stack:
        use(stack)
