"""Has Snakemake retry a job that Slurm preempted and will not requeue.

The Slurm plugin waits for every PREEMPTED job to come back, and has no setting to do otherwise.
Under PreemptMode=CANCEL it never does.
"""

import asyncio
import shlex
import subprocess
from typing import Any


def is_queued(job: str, run_name: str) -> bool:
    """Whether the job is pending, running or completing. In doubt, it is."""
    asked = ["squeue", "--noheader", "--format=%i", "--name", run_name]
    try:
        queue = subprocess.run(asked, capture_output=True, text=True, check=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return True
    return job in queue.stdout.split()


def retry_cancelled_preemptions() -> None:
    try:
        import snakemake_executor_plugin_slurm as plugin
    except ImportError:
        return
    query = plugin.query_job_status

    async def query_with_cancellations(command: str, *rest: Any) -> Any:
        states, seconds = await query(command, *rest)
        words = shlex.split(command)
        run_name = words[words.index("--name") + 1]
        for job, state in (states or {}).items():
            if state == "PREEMPTED" and not await asyncio.to_thread(is_queued, job, run_name):
                states[job] = "CANCELLED"
        return states, seconds

    plugin.query_job_status = query_with_cancellations
