"""What Slurm's reasons for refusing a job, or for leaving it in the queue, mean for the run."""

import re

# Refusals that time cures.
_PASSING = (
    # Limits on submitted jobs, and a table of jobs that is full.
    "(Max|Grp)Submit|MaxJobCount|temporarily|try again|rate limit exceeded|nodes are busy|ports are in use",
    # Maintenance.
    "required partition not available|submissions disabled",
    # A controller or a database that is busy, restarting or handing over to its backup.
    "standby mode|shutting down|unable to contact|timed out|zero bytes|(talking|connect) to (the )?database",
    "communication (connection|shutdown) failure|message (send|receive) failure|connection (refused|reset)",
)
# Limits on a single job, which no waiting cures, by the resource that they ask to be lowered.
_EXCESSES = {
    "walltime_minutes": "PartitionTimeLimit|MaxWallDurationPerJob|time limit is invalid",
    "workers_per_job": "MaxCpuPer(Job|Node)",
    "worker_memory or workers_per_job": "MaxMem(ory)?Per(Job|Node|Limit)",
    "walltime_minutes or workers_per_job": "MaxCpuMinutesPerJob",
}


def passes(refusal: str) -> bool:
    return any(re.search(pattern, refusal, re.IGNORECASE) for pattern in _PASSING)


def remedy(reason: str) -> str | None:
    """For a job that asks for more than any one job may have."""
    for resource, pattern in _EXCESSES.items():
        if re.search(pattern, reason):
            return f"Lower {resource} in the profile, or choose another queue."
    return None
