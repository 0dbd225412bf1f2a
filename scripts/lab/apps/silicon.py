"""The energy of 32 silicon atoms, by GPAW in its LCAO mode. Knows nothing of the library."""

from ase.build import bulk
from gpaw import GPAW, FermiDirac
from gpaw.mpi import world

atoms = bulk("Si", "diamond", a=5.43, cubic=True).repeat((2, 2, 1))
atoms.calc = GPAW(
    mode="lcao",
    basis="dzp",
    xc="LDA",
    h=0.3,
    symmetry="off",
    occupations=FermiDirac(0.1),
    convergence={"energy": 0.01, "density": 0.01},
    txt=None,
)
energy: float = atoms.get_potential_energy()
if world.rank == 0:
    print(f"result {energy:.9f}")
