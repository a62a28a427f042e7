! Heat from a circling source spreads through a plate that is divided among any number of MPI ranks.
!
!   mpif90 $(tuckerstream config --fortran-source) heat.f90 $(tuckerstream config --libs) -o heat
!   mpiexec -n 4 ./heat [ARCHIVE [OPTIONS]]
program heat
  use, intrinsic :: iso_fortran_env, only: dp => real64
  use mpi_f08
  use tuckerstream
  implicit none

  integer, parameter :: cells(2) = [121, 90], outputs = 40, substeps = 10
  real(dp), parameter :: diffusion = 0.2_dp  ! per step, in cells squared
  type(MPI_Comm) :: grid
  type(tks_writer) :: w
  real(dp), allocatable :: T(:, :)  ! this rank's cells, inside one layer of ghost cells
  integer :: first(2), nx, ny, step, ierr
  character(256) :: path = "heat.bp", options = "tolerance=1e-3"

  call MPI_Init()
  if (command_argument_count() >= 1) call get_command_argument(1, path)
  if (command_argument_count() >= 2) call get_command_argument(2, options)
  call divide_plate()
  allocate (T(0:nx + 1, 0:ny + 1), source=0.0_dp)

  call tks_open_mpi(w, path, options, grid%MPI_VAL, ierr)  ! with `use mpi`, pass the integer itself
  if (ierr /= TKS_OK) call MPI_Abort(grid, 1)
  call tks_set_block(w, "T", cells, first)
  call label()
  do step = 1, outputs*substeps
    call exchange_halos()
    call advance()
    if (mod(step, substeps) == 0) then
      call tks_put(w, "T", T(1:nx, 1:ny))
      call tks_end_step(w, real(step, dp))
    end if
  end do
  call tks_close(w, ierr)

  call MPI_Finalize()
  if (ierr /= TKS_OK) error stop 1

contains

  ! Blocks differ in size wherever the ranks don't divide the plate evenly.
  subroutine divide_plate()
    integer :: ranks, dims(2), place(2)
    logical :: periodic(2)

    call MPI_Comm_size(MPI_COMM_WORLD, ranks)
    dims = 0
    call MPI_Dims_create(ranks, 2, dims)
    call MPI_Cart_create(MPI_COMM_WORLD, 2, dims, [.false., .false.], .true., grid)
    call MPI_Cart_get(grid, 2, dims, periodic, place)
    first = place*cells/dims + 1
    nx = (place(1) + 1)*cells(1)/dims(1) + 1 - first(1)
    ny = (place(2) + 1)*cells(2)/dims(2) + 1 - first(2)
  end subroutine

  ! Optional. Each rank gives the positions of its own cells.
  subroutine label()
    integer :: i

    call tks_describe(w, "T", "x,y")
    call tks_describe_time(w, "time", "s")
    call tks_set_block(w, "x", cells(1:1), first(1:1))
    call tks_set_coordinate(w, "x", [(first(1) + i - 1.5_dp, i = 1, nx)])
    call tks_set_block(w, "y", cells(2:2), first(2:2))
    call tks_set_coordinate(w, "y", [(first(2) + i - 1.5_dp, i = 1, ny)])
  end subroutine

  subroutine exchange_halos()
    T(0, 1:ny) = shifted(T(nx, 1:ny), 0, +1)
    T(nx + 1, 1:ny) = shifted(T(1, 1:ny), 0, -1)
    T(1:nx, 0) = shifted(T(1:nx, ny), 1, +1)
    T(1:nx, ny + 1) = shifted(T(1:nx, 1), 1, -1)
  end subroutine

  ! Pass an edge on along an axis, and return the one that arrives. The plate's rim stays at 0.
  function shifted(edge, axis, direction) result(arrived)
    real(dp), intent(in) :: edge(:)
    integer, intent(in) :: axis, direction
    real(dp) :: leaving(size(edge)), arrived(size(edge))
    integer :: from, to

    leaving = edge
    arrived = 0
    call MPI_Cart_shift(grid, axis, direction, from, to)
    call MPI_Sendrecv(leaving, size(edge), MPI_DOUBLE_PRECISION, to, 0, &
                      arrived, size(edge), MPI_DOUBLE_PRECISION, from, 0, grid, MPI_STATUS_IGNORE)
  end function

  subroutine advance()
    real(dp) :: source(2), distance(2)
    integer :: i, j

    T(1:nx, 1:ny) = (1 - 4*diffusion)*T(1:nx, 1:ny) + diffusion* &
                    (T(0:nx - 1, 1:ny) + T(2:nx + 1, 1:ny) + T(1:nx, 0:ny - 1) + T(1:nx, 2:ny + 1))
    source = cells*(0.5_dp + 0.3_dp*[cos(step/50.0_dp), sin(step/50.0_dp)])
    do j = 1, ny
      do i = 1, nx
        distance = first + [i, j] - 1 - source
        T(i, j) = T(i, j) + exp(-sum(distance**2)/40)
      end do
    end do
  end subroutine

end program
