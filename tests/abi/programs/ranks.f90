! Two ranks with mpi_f08, split along the first axis, in a host that traps.
program ranks
  use, intrinsic :: iso_fortran_env, only: real64
  use mpi_f08
  use tuckerstream
  implicit none
  integer, parameter :: nx = 40, ny = 24
  real(real64) :: T(0:nx + 1, 0:ny + 1) = 0
  type(tks_writer) :: w
  integer :: rank, first, last, step, i, j, ierr

  call MPI_Init()
  call MPI_Comm_rank(MPI_COMM_WORLD, rank)
  first = merge(1, 8, rank == 0)
  last = merge(7, nx, rank == 0)
  call tks_open_mpi(w, "a.bp", "tolerance=1d-4", MPI_COMM_WORLD%mpi_val, ierr)

  call tks_set_block(w, "T", [nx, ny], [first - rank, 1])
  call tks_put(w, "T", T(first:last, 1:ny), ierr)
  if (index(tks_last_error(), "overlap at index (7, 1)") == 0) error stop

  call tks_set_block(w, "T", [nx, ny], [first, 1])
  call tks_set_block(w, "x", [nx], [first])
  call tks_set_coordinate(w, "x", [(0.5_real64 * i, i=first, last)])
  do step = 0, 5
    do concurrent(i=first:last, j=1:ny)
      T(i, j) = 16.0_real64 / (13 + i + 2 * j + 3 * step)
    end do
    call tks_put(w, "T", T(first:last, 1:ny))
    call tks_end_step(w, 0.5 * step)
  end do
  call tks_close(w, ierr)
  if (ierr /= TKS_OK) error stop
  call MPI_Finalize()
end program
