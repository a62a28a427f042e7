! Heat carried from a hot floor to a cold lid by a pair of swaying rolls.
!
!   gfortran -O2 "$(tuckerstream config --fortran-source)" heat.f90 $(tuckerstream config --libs) \
!     -o heat && ./heat [ARCHIVE]
program heat
  use, intrinsic :: iso_fortran_env, only: dp => real64
  use tuckerstream
  implicit none

  integer, parameter :: nx = 192, ny = 128, steps = 2000, every = 10
  real(dp), parameter :: pi = acos(-1.0_dp), h = 1.0_dp / ny, dt = 2e-3_dp, diffusivity = 6e-3_dp
  real(dp) :: T(0:nx + 1, 0:ny + 1) = 0, change(nx, ny) = 0  ! T has one layer of ghost cells
  character(4096) :: path = "heat.bp"
  type(tks_writer) :: w
  integer :: cell, step, ierr

  if (command_argument_count() > 0) call get_command_argument(1, path)
  call tks_open(w, path, "tolerance=1d-3, mode=overwrite", ierr)
  if (ierr /= TKS_OK) stop 1
  ! Labels are optional.
  call tks_describe(w, "T", "x,y")
  call tks_describe_time(w, "time", "s")
  call tks_set_coordinate(w, "x", [((cell - 0.5_dp) * h, cell = 1, nx)])
  call tks_set_coordinate(w, "y", [((cell - 0.5_dp) * h, cell = 1, ny)])
  call tks_set_attribute(w, "T", "long_name", "temperature")

  do step = 1, steps
    call advance((step - 1) * dt)
    if (mod(step, every) == 0) then
      call tks_put(w, "T", T(1:nx, 1:ny), ierr)
      if (ierr == TKS_OK) call tks_end_step(w, step * dt, ierr)
      if (ierr /= TKS_OK) stop 1
    end if
  end do

  call tks_close(w, ierr)
  if (ierr /= TKS_OK) stop 1

contains

  subroutine fill_ghost_cells()
    T(0, :) = T(nx, :)
    T(nx + 1, :) = T(1, :)
    T(:, 0) = 2 - T(:, 1)
    T(:, ny + 1) = -T(:, ny)
  end subroutine

  subroutine advance(time)
    real(dp), intent(in) :: time
    real(dp), parameter :: k = 2 * pi / (nx * h)
    real(dp) :: phase(nx), sine(nx), cosine(nx), advection(nx), diffusion(nx), u, v
    integer :: i, j

    phase = [(k * ((i - 0.5_dp) * h - 0.2_dp * sin(3 * time)), i = 1, nx)]
    sine = sin(phase)
    cosine = cos(phase)
    call fill_ghost_cells()
    do j = 1, ny
      u = cos(pi * (j - 0.5_dp) * h)
      v = -k / pi * sin(pi * (j - 0.5_dp) * h)
      advection = u * sine * (T(2:, j) - T(:nx - 1, j)) &
                  + v * cosine * (T(1:nx, j + 1) - T(1:nx, j - 1))
      diffusion = T(2:, j) + T(:nx - 1, j) + T(1:nx, j + 1) + T(1:nx, j - 1) - 4 * T(1:nx, j)
      change(:, j) = diffusivity * diffusion / h**2 - advection / (2 * h)
    end do
    T(1:nx, 1:ny) = T(1:nx, 1:ny) + dt * change
  end subroutine

end program
