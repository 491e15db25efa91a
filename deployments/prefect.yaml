# Deploys one job to a process work pool. docs/operations.md has the steps.
name: d2ope

# d2ope is installed where the worker runs, so there is nothing to fetch.
pull: []

deployments:
  - name: dosing
    entrypoint: d2ope.flows.evaluate.evaluate_job
    parameters:
      # A worker starts in a temporary folder, so this must be an absolute path.
      job_file: "{{ $D2OPE_JOB }}"
    schedules:
      # Keep it the same as the job's [schedule], which says where a backfill's windows end.
      - cron: "0 6 * * *"
        timezone: UTC
    work_pool:
      name: d2ope
