"""The list of built-in methods, which can be read without importing any of them or JAX."""

# Each is `METHOD` in methods/NAME.py, but for those that read ensemble summaries, which are in postprocess/.
# The number is its version. Raise it when a change alters the method's numbers: the stages that depend on the
# method are then done again.
METHODS = {
    "mean": 1,
    "power": 1,
    "power_fit": 1,
    "max": 1,
    "fraction": 1,
    "fraction_tiebreak": 1,
    "gaussian": 1,
    "power_lead": 1,
    "efi": 1,
    "emos": 2,
    "emos_running": 2,
    "best": 2,
    "persistence": 2,
    "damped_persistence": 2,
    "linear": 1,
    "climatology": 2,
    "calibrated_members": 1,
}
# Those of the first release, whose results do not name their methods. This list never changes.
FIRST_METHODS = (
    *("mean", "power", "power_fit", "max", "fraction", "gaussian", "power_lead"),
    *("persistence", "damped_persistence", "climatology"),
)
# Users could give these names to their own methods before they were built in, and still may. The user's then
# takes the place of the built-in one.
YIELDING_METHODS = ("efi", "emos", "emos_running", "best", "calibrated_members")


def raised_versions(*names: str) -> list[dict[str, int]]:
    """What these methods add to a fingerprint: their versions above 1, or nothing if there is none."""
    raised = {name: METHODS[name] for name in names if METHODS[name] > 1}
    return [raised] if raised else []
