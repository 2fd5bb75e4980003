# Everything that differs between clusters. Edit it once, and source it before you submit:
#
#     source slurm/site.sh && sbatch slurm/solve.sbatch lorenz96 --trajectories 64
#
# The jobs source it again. A variable that is already set wins.

export PARLSS_ROOT=${PARLSS_ROOT:-$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)}

# sbatch reads these from the environment.
# export SBATCH_ACCOUNT=my-project SBATCH_PARTITION=compute

# The MPI and PETSc that parlss was set up with.
# module load openmpi petsc

export PARLSS_VENV=${PARLSS_VENV:-$PARLSS_ROOT/.venv}
# How srun starts MPI: pmix for Open MPI, pmi2 for MPICH. `srun --mpi=list` shows what there is.
export SLURM_MPI_TYPE=${SLURM_MPI_TYPE:-pmix}
export OMP_NUM_THREADS=1 PJRT_NPROC=1
