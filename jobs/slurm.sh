#!/usr/bin/env bash
# Runs distheat on one node of a Slurm cluster. From the project's root, with the arguments of `distheat`:
#
#     sbatch --gpus=1 jobs/slurm.sh run paper compute.device=gpu --out /scratch/$USER/paper
#
# Options before the script's name replace those below. If time runs out, submit the same command to resume.
#SBATCH --job-name=distheat
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

unset RAY_ADDRESS # a private Ray starts on the job's own cores, memory and GPUs
# With exec, the signal a minute before the time limit reaches distheat, which stops Ray and saves its log.
exec "${DISTHEAT:-.venv/bin/distheat}" "$@"
