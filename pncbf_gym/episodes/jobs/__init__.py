"""Independent jobs, run through joblib in this process, on this machine's cores, or on a Ray cluster."""

from pncbf_gym.episodes.jobs.running import Job, Workers, fingerprint, run_jobs, run_resumably

__all__ = ["Job", "Workers", "fingerprint", "run_jobs", "run_resumably"]
