"""Reads p_opt, the fit, test RI and the main scores of many studies back from MLflow."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from distheat.core.errors import UserError
from distheat.tracking.names import CRPS, KIND, PARENT, STUDIES

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

STUDY_COLUMNS = ("run", "run_id", "experiment", "data", "simulated", "lead", "members")
FIT_COLUMNS = ("slope", "intercept", "r2")
_QUANTILE_METRICS = {
    "p_opt": "quantile_p_opt/value",
    "p_low": "quantile_p_opt/low",
    "p_high": "quantile_p_opt/high",
    "test_ri": "quantile_test_ri/value",
    "ri_low": "quantile_test_ri/low",
    "ri_high": "quantile_test_ri/high",
    "auc": "quantile_advised/auc",
    "brier_skill": "quantile_advised/skill",
}
COLUMNS = (*STUDY_COLUMNS, *FIT_COLUMNS, "quantile", "p_flag", *_QUANTILE_METRICS, "crps", "seed", "units")


def comparison(client: "MlflowClient", where: str = "") -> pd.DataFrame:
    """A row for each quantile of each finished study that MLflow's filter `where` selects, newest first."""
    from mlflow.exceptions import MlflowException

    experiments = {experiment.experiment_id: experiment.name for experiment in client.search_experiments()}
    conditions = [STUDIES, "attributes.status = 'FINISHED'", *([where] if where.strip() else [])]
    try:
        studies = list(_runs(client, list(experiments), " AND ".join(conditions)))
    except MlflowException as error:
        if error.error_code != "INVALID_PARAMETER_VALUE":
            raise
        raise UserError(
            f"MLflow cannot read the filter {where!r}: {error.message.rstrip('.')}. "
            "Write one such as: params.`model.width` = '32' AND tags.lead = '7'"
        ) from error
    children: dict[str, list[Run]] = {}
    for child in _runs(client, list(experiments), f"tags.`{KIND}` = 'quantile'"):
        if "quantile" in child.data.params:
            children.setdefault(child.data.tags[PARENT], []).append(child)
    rows = [
        _about(study, experiments[study.info.experiment_id]) | row
        for study in studies
        for row in sorted(map(_outcome, children.get(study.info.run_id, [])), key=lambda row: row["quantile"])
    ]
    return pd.DataFrame(rows, columns=COLUMNS).astype(
        dict.fromkeys([*FIT_COLUMNS, *_QUANTILE_METRICS, "crps"], float)
    )


def _runs(client: "MlflowClient", experiments: list[str], condition: str) -> Iterator["Run"]:
    """All the runs that match, over as many of MLflow's pages as it takes."""
    token = None
    while experiments:
        page = client.search_runs(experiments, condition, page_token=token)
        yield from page
        if not (token := page.token):
            return


def _about(study: "Run", experiment: str) -> dict[str, Any]:
    return (
        {"run": study.info.run_name, "run_id": study.info.run_id, "experiment": experiment}
        | {"data": study.data.params.get("data_fingerprint", "")}
        | {name: study.data.tags.get(name, "") for name in ("simulated", "lead", "members")}
        | {name: study.data.metrics.get(f"fit/{name}") for name in FIT_COLUMNS}
        | {"units": study.data.tags.get("units", "").replace("null", "")}
        | {"crps": study.data.metrics.get(CRPS), "seed": study.data.params.get("seed", "")}
    )


def _outcome(child: "Run") -> dict[str, Any]:
    metrics = {column: child.data.metrics.get(key) for column, key in _QUANTILE_METRICS.items()}
    quantile = float(child.data.params["quantile"])
    return {"quantile": quantile, "p_flag": child.data.tags.get("p_flag", "")} | metrics
