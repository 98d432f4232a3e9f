-- p_opt, the fit, test RI and the main scores: a row for each quantile of each finished study, newest first.
-- It runs on MLflow's own tables, in SQLite and in PostgreSQL. `distheat compare --csv` gives the same rows.
WITH facts AS (
    SELECT run_uuid,
           MAX(CASE key WHEN 'mlflow.parentRunId' THEN value END) AS parent,
           MAX(CASE key WHEN 'simulated' THEN value END) AS simulated,
           MAX(CASE key WHEN 'lead' THEN value END) AS lead,
           MAX(CASE key WHEN 'members' THEN value END) AS members,
           MAX(CASE key WHEN 'p_flag' THEN value END) AS p_flag,
           MAX(CASE key WHEN 'units' THEN NULLIF(value, 'null') END) AS units
    FROM tags GROUP BY run_uuid
), numbers AS (
    SELECT run_uuid,
           MAX(CASE key WHEN 'fit/slope' THEN value END) AS slope,
           MAX(CASE key WHEN 'fit/intercept' THEN value END) AS intercept,
           MAX(CASE key WHEN 'fit/r2' THEN value END) AS r2,
           MAX(CASE key WHEN 'quantile_p_opt/value' THEN value END) AS p_opt,
           MAX(CASE key WHEN 'quantile_p_opt/low' THEN value END) AS p_low,
           MAX(CASE key WHEN 'quantile_p_opt/high' THEN value END) AS p_high,
           MAX(CASE key WHEN 'quantile_test_ri/value' THEN value END) AS test_ri,
           MAX(CASE key WHEN 'quantile_test_ri/low' THEN value END) AS ri_low,
           MAX(CASE key WHEN 'quantile_test_ri/high' THEN value END) AS ri_high,
           MAX(CASE key WHEN 'quantile_advised/auc' THEN value END) AS auc,
           MAX(CASE key WHEN 'quantile_advised/skill' THEN value END) AS brier_skill,
           MAX(CASE key WHEN 'test_crps/members' THEN value END) AS crps
    FROM latest_metrics GROUP BY run_uuid
)
SELECT study.name AS run, study.run_uuid AS run_id, experiments.name AS experiment,
       fingerprint.value AS data, about.simulated, about.lead, about.members,
       fit.slope, fit.intercept, fit.r2,
       CAST(q.value AS DOUBLE PRECISION) AS quantile, link.p_flag,
       outcome.p_opt, outcome.p_low, outcome.p_high, outcome.test_ri, outcome.ri_low, outcome.ri_high,
       outcome.auc, outcome.brier_skill, fit.crps, seed.value AS seed, about.units
FROM runs AS child
JOIN params AS q ON q.run_uuid = child.run_uuid AND q.key = 'quantile'
JOIN facts AS link ON link.run_uuid = child.run_uuid
JOIN runs AS study ON study.run_uuid = link.parent
JOIN facts AS about ON about.run_uuid = study.run_uuid
JOIN experiments ON experiments.experiment_id = study.experiment_id
LEFT JOIN params AS fingerprint ON fingerprint.run_uuid = study.run_uuid AND fingerprint.key = 'data_fingerprint'
LEFT JOIN params AS seed ON seed.run_uuid = study.run_uuid AND seed.key = 'seed'
LEFT JOIN numbers AS fit ON fit.run_uuid = study.run_uuid
LEFT JOIN numbers AS outcome ON outcome.run_uuid = child.run_uuid
WHERE study.status = 'FINISHED' AND study.lifecycle_stage = 'active' AND child.lifecycle_stage = 'active'
ORDER BY study.start_time DESC, study.run_uuid, quantile;
