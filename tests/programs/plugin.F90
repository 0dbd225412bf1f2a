! A plug-in that starts MPI unless its host has. Loaded privately, it has its own MPI_IN_PLACE and MPI_BOTTOM.
subroutine work() bind(C, name="work")
#if BINDING == 3
  use mpi_f08
  implicit none
  type(MPI_Datatype) :: absolute
#else
  use mpi
  implicit none
  integer :: absolute
#endif
  integer, parameter :: n = 100003
  integer :: ierror, me, p
  integer, allocatable, volatile :: a(:)
  integer(MPI_ADDRESS_KIND) :: address(1)
  logical :: is_started

  call MPI_Initialized(is_started, ierror)
  if (.not. is_started) call MPI_Init(ierror)
  call MPI_Comm_rank(MPI_COMM_WORLD, me, ierror)
  call MPI_Comm_size(MPI_COMM_WORLD, p, ierror)
  allocate(a(n), source=1)
  call MPI_Allreduce(MPI_IN_PLACE, a, n, MPI_INTEGER, MPI_SUM, MPI_COMM_WORLD, ierror)
  if (any(a /= p)) error stop "wrong sums"

  a(:) = me
  call MPI_Get_address(a(1), address(1), ierror)
  call MPI_Type_create_hindexed(1, [n], address, MPI_INTEGER, absolute, ierror)
  call MPI_Type_commit(absolute, ierror)
  call MPI_Bcast(MPI_BOTTOM, 1, absolute, 1, MPI_COMM_WORLD, ierror)
  if (any(a /= 1)) error stop "wrong data from MPI_BOTTOM"
  call MPI_Type_free(absolute, ierror)
  if (.not. is_started) call MPI_Finalize(ierror)
end subroutine
