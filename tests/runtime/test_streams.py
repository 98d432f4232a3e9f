import numpy as np
import pyarrow as pa
import ray

from distheat.runtime.streams import stream


def test_work_of_several_megabytes_is_streamed_in_order(ray_running):
    """The description of a 29-year archive is this large, and Ray Data treats such tasks specially."""
    values = np.arange(500_000.0)
    pieces = stream(lambda n: pa.table({"value": [values[-1 - n]]}), 3, cpus=1, retries=0, ordered=True)
    assert [ray.get(piece)["value"][0].as_py() for piece in pieces] == [499_999, 499_998, 499_997]
