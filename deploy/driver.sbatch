#!/usr/bin/env bash
# The driver as a job of its own. It submits the workers, and takes the options of `fsqr fit`:
#
#     sbatch deploy/driver.sbatch cohort.zarr --tau 0.1,0.9 --validation 0.2 --checkpoint height.state --out height.fsqr
#
# Activate the environment that has fsqr before you submit. With --checkpoint, submitting it again resumes.
#SBATCH --job-name=fsqr-driver
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@120
set -euo pipefail
exec fsqr fit --slurm "$@"
