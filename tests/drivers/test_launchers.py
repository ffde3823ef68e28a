import pytest

from pcg.drivers.launchers import launcher_mismatch


@pytest.mark.parametrize(
    ("environment", "refused"),
    [
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, False),
        ({"SLURM_STEP_NUM_TASKS": "4"}, True),
        ({"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "1"}, False),
        ({"SLURM_STEP_NUM_TASKS": "4", "PCG_SERIAL": "1"}, False),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, True),
        ({"PMI_SIZE": "2"}, True),
    ],
)
def test_launcher_mismatch(environment, refused):
    assert (launcher_mismatch(environment) is not None) == refused
